//! Depends on the crate from outside the checkout, as docs/rust.md says to.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use mcas_testing::{Folder, Server, repository, run, try_run};

const DOCUMENTED_URL: &str = "file:///path/to/mcas";

fn documented(language: &str) -> Vec<String> {
    let page = fs::read_to_string(repository().join("docs/rust.md")).unwrap();
    let blocks = page.split("```").skip(1).step_by(2);
    let code = blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    code.map(String::from).collect()
}

/// A user's folder, with a repository of MCAS, a project that depends on it, and Cargo's home.
struct Workshop(Folder);

impl Workshop {
    fn new() -> Self {
        let folder = Folder::default();
        let clone = folder.join("mcas");
        fs::create_dir(&clone).unwrap();
        run(Command::new("cp")
            .args(["-r", "--parents", "go.mod", "go.sum", "abi", "internal"])
            .args(["sdk/go", "sdk/rust", "examples/ado/rust"])
            .arg(&clone)
            .current_dir(repository()));
        for command in [
            "init",
            "add .",
            "-c user.name=Test -c user.email=test@localhost commit -m Copy",
        ] {
            run(Command::new("git")
                .args(command.split(' '))
                .env("GIT_CONFIG_GLOBAL", "/dev/null")
                .current_dir(&clone));
        }

        let url = format!("file://{}", clone.display()).replace(' ', "%20");
        let dependencies = documented("toml")[0].replace(DOCUMENTED_URL, &url);
        let package = "[package]\nname = \"job\"\nversion = \"1.0.0\"\nedition = \"2024\"\n";
        let project = folder.join("job");
        fs::create_dir_all(project.join("src/bin")).unwrap();
        let write = |path, text: &str| fs::write(project.join(path), text).unwrap();
        write(
            "Cargo.toml",
            &format!("{package}[profile.dev]\ndebug = false\n{dependencies}"),
        );
        write("src/main.rs", include_str!("programs/main_job.rs"));
        Self(folder)
    }

    fn cargo(&self, arguments: &[&str]) -> Command {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(arguments).current_dir(self.0.join("job"));
        cargo.env("CARGO_HOME", self.0.join("home"));
        cargo.env("CARGO_TARGET_DIR", self.0.join("target"));
        cargo
            .env_remove("MCAS_LIBRARY")
            .env_remove("LD_LIBRARY_PATH");
        cargo
    }
}

fn run_main_job(server: &mut Server, job: &mut Command) {
    let piped = job
        .arg(server.address("shm"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut job = piped.spawn().unwrap();
    let mut lines = BufReader::new(job.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "stored");
    server.restart();
    writeln!(job.stdin.take().unwrap()).unwrap();
    assert!(job.wait().unwrap().success());
    assert_eq!(lines.next().unwrap().unwrap(), "read back");
}

/// Returns a PATH with every program of this one but `go`.
fn path_without_go(folder: &Path) -> &Path {
    for programs in env::split_paths(&env::var_os("PATH").unwrap()) {
        for program in fs::read_dir(programs).into_iter().flatten().flatten() {
            if program.file_name() != "go" {
                // The first of a name stays.
                _ = std::os::unix::fs::symlink(program.path(), folder.join(program.file_name()));
            }
        }
    }
    folder
}

#[test]
fn a_git_dependency_builds_the_core_and_installs_as_one_file() {
    let (workshop, programs) = (Workshop::new(), Folder::default());
    let without_go = try_run(
        workshop
            .cargo(&["build"])
            .env("PATH", path_without_go(&programs)),
    );
    let complaints = without_go.unwrap_err();
    assert!(
        complaints.contains("needs the Go toolchain"),
        "{complaints}"
    );

    fs::write(
        workshop.0.join("job/src/bin/page.rs"),
        &documented("rust")[0],
    )
    .unwrap();
    let mut server = Server::start(&[]);
    let output = run(&mut workshop.cargo(&["run", "--bin", "page", &server.address("tcp")]));
    assert_eq!(output, documented("text")[0]);

    let prefix = Folder::default();
    let install = [
        "install", "--debug", "--path", ".", "--bin", "job", "--root",
    ];
    run(workshop.cargo(&install).arg(&*prefix));
    drop(workshop);
    run_main_job(
        &mut server,
        Command::new(prefix.join("bin/job")).env_clear(),
    );
}

#[test]
fn the_feature_system_links_with_an_installed_library() {
    let (workshop, prefix) = (Workshop::new(), Folder::default());
    let build = || workshop.cargo(&["build", "--features", "mcas/system"]);
    let uninstalled = try_run(
        build()
            .env("PKG_CONFIG_LIBDIR", &*prefix)
            .env_remove("PKG_CONFIG_PATH"),
    );
    let complaints = uninstalled.unwrap_err();
    assert!(
        complaints.contains("needs an installed MCAS"),
        "{complaints}"
    );

    run(Command::new("make")
        .args(["install", &format!("PREFIX={}", prefix.display())])
        .current_dir(repository()));
    run(build().env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig")));
    let (job, libraries) = (workshop.0.join("target/debug/job"), prefix.join("lib"));
    let needed = run(Command::new("ldd")
        .arg(&job)
        .env("LD_LIBRARY_PATH", &libraries));
    assert!(needed.contains(libraries.to_str().unwrap()), "{needed}");
    run_main_job(
        &mut Server::start(&[]),
        Command::new(job).env("LD_LIBRARY_PATH", libraries),
    );
}

#[test]
fn the_documented_plugin_is_the_example_that_the_tests_run() {
    let example = fs::read_to_string(repository().join("examples/ado/rust/src/lib.rs"));
    assert_eq!(documented("rust").last(), Some(&example.unwrap()));
}
