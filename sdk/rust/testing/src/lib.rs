//! What the tests of the MCAS crates share. Any failure in here panics.

pub mod header;
mod server;

use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

pub use server::Server;

/// The transports that need no special hardware.
pub const TRANSPORTS: [&str; 2] = ["shm", "tcp"];

/// Returns the top of the checkout.
pub fn repository() -> &'static Path {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    here.ancestors().nth(3).unwrap()
}

/// A new temporary folder, which goes when this is dropped.
#[derive(Debug)]
pub struct Folder(PathBuf);

impl Default for Folder {
    fn default() -> Self {
        static LAST: AtomicU32 = AtomicU32::new(0);
        loop {
            let number = LAST.fetch_add(1, Ordering::Relaxed);
            let path = env::temp_dir().join(format!("mcas rust-{}-{number}", process::id()));
            match fs::create_dir(&path) {
                Ok(()) => return Self(path),
                Err(cause) => assert!(path.exists(), "{path:?}: {cause}"),
            }
        }
    }
}

impl std::ops::Deref for Folder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

/// Runs a command, and returns its output if it succeeds and its complaints if not.
pub fn try_run(command: &mut Command) -> Result<String, String> {
    let output = command
        .output()
        .unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into())
    }
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    match try_run(command) {
        Ok(output) => output,
        Err(complaints) => panic!("{command:?} failed:\n{complaints}"),
    }
}

/// Builds part of the workspace beside the running test, and returns the path of one product.
pub fn build(selection: &[&str], product: &str) -> String {
    let test = env::current_exe().unwrap();
    let target = test.ancestors().nth(3).unwrap();
    run(Command::new(env!("CARGO"))
        .args(["build", "--offline", "--target-dir"])
        .arg(target)
        .args(selection)
        .current_dir(repository().join("sdk/rust")));
    let path = target.join("debug").join(product);
    path.into_os_string().into_string().unwrap()
}

/// Waits until `holds` returns true.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        let patient = start.elapsed() < Duration::from_secs(30);
        assert!(patient, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Returns bytes in which a shifted or swapped part shows.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = (0..=250).collect::<Vec<u8>>().repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}
