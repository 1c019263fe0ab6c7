use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use crate::{Folder, eventually, repository};

const SIGTERM: i32 = 15;
const SIGCONT: i32 = 18;
const SIGSTOP: i32 = 19;

unsafe extern "C" {
    safe fn kill(process: i32, signal: i32) -> i32;
}

/// The credentials of whoever runs the tests are for another server.
#[used]
#[unsafe(link_section = ".init_array")]
static FORGET_CREDENTIALS: extern "C" fn() = {
    extern "C" fn forget() {
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            if text.starts_with("MCAS_TOKEN") || text.starts_with("MCAS_TLS") {
                // SAFETY: this runs before `main`, and so before any test's thread.
                unsafe { env::remove_var(&name) };
            }
        }
    }
    forget
};

/// A real server on loopback, which is killed when this is dropped.
#[derive(Debug)]
pub struct Server {
    address: String,
    config: Option<String>,
    flags: Vec<String>,
    process: Option<Child>,
    folder: Folder,
}

impl Server {
    /// Returns the path of `mcas`.
    pub fn binary() -> PathBuf {
        let named = env::var_os("MCAS_TEST_BINARY");
        let path = named.map_or_else(|| repository().join("build/bin/mcas"), PathBuf::from);
        assert!(path.exists(), "run `make build` for {path:?}");
        path
    }

    /// Starts `mcas serve` with further flags, and waits until it listens.
    pub fn start(flags: &[&str]) -> Self {
        Self::new(None, flags)
    }

    /// Starts a server from the text of a configuration with one shard, which sets its port.
    pub fn with_config(config: &str) -> Self {
        Self::new(Some(config.into()), &[])
    }

    fn new(config: Option<String>, flags: &[&str]) -> Self {
        let mut server = Self {
            address: "127.0.0.1:0".into(),
            config,
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            process: None,
            folder: Folder::default(),
        };
        server.restart();
        server
    }

    /// Returns the folder that has its pools.
    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// Returns the address that insists on a transport.
    pub fn address(&self, transport: &str) -> String {
        format!("{transport}://{}", self.address)
    }

    /// Returns what the server has logged since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.join("log")).unwrap()).into()
    }

    /// Kills the server, and starts it again with the same data and port.
    pub fn restart(&mut self) {
        // Meanwhile the kernel may lend the port to somebody's outgoing connection for a moment.
        for _ in 0..50 {
            self.kill();
            if self.launch() {
                return;
            }
            if !self.log().contains("address already in use") {
                break;
            }
            thread::sleep(Duration::from_millis(100));
        }
        panic!("the server did not start");
    }

    fn launch(&mut self) -> bool {
        let mut command = Command::new(Self::binary());
        command.args(["serve", "--exit-with", &process::id().to_string()]);
        match &self.config {
            Some(config) => command.args(["--config", config]),
            None => command
                .args(["--durability", "process", "--listen", &self.address])
                .arg("--data")
                .arg(self.data()),
        };
        let mut child = command
            .args(&self.flags)
            .stdout(Stdio::piped())
            .stderr(fs::File::create(self.folder.join("log")).unwrap())
            .spawn()
            .unwrap();
        let mut line = String::new();
        _ = BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line);
        self.process = Some(child);
        let address = line.trim().strip_prefix("listening on ");
        address.inspect(|&new| self.address = new.into()).is_some()
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.process.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Ends the server in good order.
    pub fn stop(&mut self) {
        self.signal(SIGTERM);
        assert!(self.process.take().unwrap().wait().unwrap().success());
    }

    /// Sends SIGSTOP, and waits until every thread stands still.
    pub fn pause(&self) {
        let tasks = format!("/proc/{}/task", self.signal(SIGSTOP));
        eventually("the server stands still", || {
            fs::read_dir(&tasks).unwrap().flatten().all(|task| {
                fs::read_to_string(task.path().join("stat")).is_ok_and(|s| s.contains(") T "))
            })
        });
    }

    /// Ends a pause.
    pub fn resume(&self) {
        self.signal(SIGCONT);
    }

    fn signal(&self, signal: i32) -> u32 {
        let id = self.process.as_ref().unwrap().id();
        assert_eq!(kill(id.try_into().unwrap(), signal), 0);
        id
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}
