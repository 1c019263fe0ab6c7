//! A server with TLS and identities. The test changes the environment, so it has a program to itself.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{env, fs};

use mcas::{Client, ClientOptions, Credentials, ErrorKind};
use mcas_testing::{Folder, Server, run};

const TOKEN: &str = "the-token-of-the-owner";

const CERTIFY: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
    -subj /CN=reader -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem";

/// One certificate is the server's, its authority's and the reader's.
const CONFIG: &str = r#"{
    "shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}],
    "security": {
        "cert_path": "cert.pem", "key_path": "key.pem", "client_ca_path": "cert.pem",
        "identities": [
            {"name": "owner", "token_path": "token", "quota": "32MiB",
             "pools": {"*": ["read", "write", "admin"]}},
            {"name": "reader", "pools": {"test": ["read"]}}]}}"#;

#[test]
fn credentials_are_given_or_come_from_the_environment() {
    let folder = Folder::default();
    env::set_current_dir(&*folder).unwrap();
    run(Command::new("openssl").args(CERTIFY.split(' ')));
    fs::write("token", TOKEN).unwrap();
    fs::set_permissions("token", fs::Permissions::from_mode(0o600)).unwrap();
    let server = Server::with_config(CONFIG);
    let address = server.address("tcp");
    let connect = |given| ClientOptions::new().credentials(given).connect(&address);
    let trusting = || Credentials::new().ca_file("cert.pem");

    let owner = connect(trusting().token(TOKEN)).unwrap();
    owner.create_pool("test", 1).unwrap().put("k", "v").unwrap();
    let refusal = owner.create_pool("more", 1).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
    connect(trusting().token_file("token")).unwrap();

    let reader = connect(trusting().cert_file("cert.pem").key_file("key.pem")).unwrap();
    let pool = reader.open_pool("test").unwrap();
    assert_eq!(pool.get("k").unwrap(), "v");
    let refusal = pool.put("k", "w").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);

    let refusal = Client::connect(&address).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unauthenticated);
    // SAFETY: there is no other test, and the library reads the environment only within a call.
    unsafe {
        env::set_var("MCAS_TOKEN", TOKEN);
        env::set_var("MCAS_TLS_CA", "cert.pem");
    }
    let pool = Client::connect(&address)
        .unwrap()
        .open_pool("test")
        .unwrap();
    pool.put("k", "w").unwrap();
    let inherited = Credentials::from_environment().unwrap();
    connect(inherited.clone()).unwrap();

    for (given, words) in [
        (trusting().token(format!("{TOKEN}x")), "this token"),
        (inherited.token(""), "needs a token"),
        (trusting(), "needs a token"),
        (trusting().server_name("other"), "other"),
        (Credentials::new().token(TOKEN), "requires TLS"),
        (Credentials::new().tls(true), "unknown authority"),
    ] {
        let refusal = connect(given.clone()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unauthenticated);
        assert!(refusal.to_string().contains(words), "{refusal}");
        assert!(!format!("{given:?} {refusal:?}").contains(TOKEN));
    }
    let refusal = connect(trusting().token(format!("{TOKEN}\0"))).unwrap_err();
    assert_eq!(refusal.to_string(), "token cannot contain a NUL");
}
