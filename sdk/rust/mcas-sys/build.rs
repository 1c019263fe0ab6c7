//! Builds the client core for embedding, or finds the installed one.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, io};

const LIBRARY: &str = "libmcasclient.so.1";
const PACKAGE: &str = "mcas";
const WITHOUT_GO: &str = "To do without Go, name a built libmcasclient.so.1 in MCAS_LIBRARY, \
                          or install MCAS and enable the feature `system`.";

fn main() -> ExitCode {
    match provide_library() {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("error: {cause}");
            ExitCode::FAILURE
        }
    }
}

fn provide_library() -> Result<(), String> {
    println!("cargo::rerun-if-changed=build.rs");
    let is_static = from_cargo("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if !from_cargo("TARGET").ends_with("-linux-gnu") || is_static {
        return Err("MCAS needs Linux with a dynamically linked glibc".into());
    }
    if env::var_os("CARGO_FEATURE_SYSTEM").is_some() {
        return link_installed();
    }
    let out = PathBuf::from(from_cargo("OUT_DIR"));
    match setting("MCAS_LIBRARY") {
        Some(built) => copy_built(Path::new(&built), &out),
        None => build_core(&out),
    }
}

fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn setting(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn link_installed() -> Result<(), String> {
    for name in ["PATH", "LIBDIR", "SYSROOT_DIR"] {
        setting(&format!("PKG_CONFIG_{name}"));
    }
    let tool = setting("PKG_CONFIG").unwrap_or_else(|| "pkg-config".into());
    let flags = run(Command::new(tool).args(["--libs-only-L", PACKAGE])).map_err(|cause| {
        format!(
            "the feature `system` needs an installed MCAS. Run `make install`, \
             and add PREFIX/lib/pkgconfig to PKG_CONFIG_PATH.\n{cause}"
        )
    })?;
    for flag in shell_words(&flags) {
        if let Some(folder) = flag.strip_prefix("-L") {
            println!("cargo::rustc-link-search=native={folder}");
        }
    }
    println!("cargo::rustc-link-lib=dylib=mcasclient");
    Ok(())
}

/// Splits the output of pkg-config, in which a backslash protects the next byte.
fn shell_words(text: &[u8]) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), Vec::new());
    let mut bytes = text.iter().copied().chain([b' ']);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.extend(bytes.next()),
            b' ' | b'\n' => {
                words.push(String::from_utf8_lossy(&word).into_owned());
                word.clear();
            }
            _ => word.push(byte),
        }
    }
    words
}

fn copy_built(built: &Path, out: &Path) -> Result<(), String> {
    if built.is_relative() {
        return Err(format!("MCAS_LIBRARY must be absolute, not {built:?}"));
    }
    println!("cargo::rerun-if-changed={}", built.display());
    fs::read(built)
        .and_then(|image| fs::write(out.join(LIBRARY), image))
        .map_err(|cause| format!("cannot copy MCAS_LIBRARY, {built:?}: {cause}"))
}

fn build_core(out: &Path) -> Result<(), String> {
    let root = Path::new(&from_cargo("CARGO_MANIFEST_DIR")).join("../../..");
    let script = root.join("abi/build.sh");
    if !script.exists() {
        return Err(format!(
            "mcas-sys is outside its repository, so it cannot build the core. {WITHOUT_GO}"
        ));
    }
    let go = Command::new("go").arg("version").output();
    if go.is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound) {
        return Err(format!(
            "building MCAS needs the Go toolchain, and `go` is not on PATH. {WITHOUT_GO}"
        ));
    }
    for source in ["abi", "internal", "sdk/go", "go.mod", "go.sum"] {
        println!("cargo::rerun-if-changed={}", root.join(source).display());
    }

    let mut build = Command::new(script);
    build.arg(out).env("GOWORK", "off").env("GOOS", "linux");
    match from_cargo("CARGO_CFG_TARGET_ARCH").as_str() {
        "x86_64" => build.env("GOARCH", "amd64"),
        "aarch64" => build.env("GOARCH", "arm64"),
        other => return Err(format!("MCAS runs on x86_64 and aarch64, not {other}")),
    };
    let for_target = format!("CC_{}", from_cargo("TARGET").replace('-', "_"));
    if let Some(compiler) = setting(&for_target).or_else(|| setting("CC")) {
        build.env("CC", compiler);
    }
    run(&mut build).map(drop)
}

fn run(command: &mut Command) -> Result<Vec<u8>, String> {
    let program = command.get_program().to_owned();
    match command.output() {
        Ok(output) if output.status.success() => Ok(output.stdout),
        Ok(output) => Err(format!(
            "{program:?} failed:\n{}",
            String::from_utf8_lossy(&output.stderr)
        )),
        Err(cause) => Err(format!("cannot run {program:?}: {cause}")),
    }
}
