//! Compares Rust declarations with a C header.
//!
//! The header only supplies the names. A Rust program prints what rustc makes of each as a C
//! assertion, and the C compiler judges that.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use crate::{Folder, run, try_run};

/// Returns the compilers' complaints if anything in the header is missing or different in Rust.
/// Of the headers that it includes, only what Rust declares is compared.
pub fn compare(header: &Path, declarations: &str) -> Result<(), String> {
    let words = Vec::from_iter(declarations.split([' ', ':']));
    let is_declared = |check: &&str| words.contains(&check.split(['(', ',', ')']).nth(1).unwrap());
    let mut all = checks(header);
    for line in declarations_in(header).lines() {
        if let Some(name) = line.strip_prefix("#include \"") {
            let included = checks(&header.with_file_name(name.trim_end_matches('"')));
            all.extend(included.split_inclusive('\n').filter(is_declared));
        }
    }
    judge(header, declarations, &all)
}

fn judge(header: &Path, declarations: &str, checks: &str) -> Result<(), String> {
    assert!(!checks.is_empty());
    let folder = Folder::default();
    let probe = format!("{}\nfn main() {{\n{checks}}}", include_str!("probe.rs"));
    fs::write(folder.join("declarations.rs"), declarations).unwrap();
    fs::write(folder.join("probe.rs"), probe).unwrap();
    try_run(
        Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
            .args(["--edition=2024", "--cap-lints=allow", "probe.rs"])
            .current_dir(&*folder),
    )?;
    let assertions = run(&mut Command::new(folder.join("probe")));
    assert_eq!(
        assertions.matches("_Static_assert").count(),
        checks.lines().count()
    );
    fs::write(folder.join("assertions.c"), assertions).unwrap();
    try_run(
        Command::new("cc")
            .args(["-fsyntax-only", "-include", "stddef.h", "-include"])
            .args([header, &folder.join("assertions.c")]),
    )
    .map(drop)
}

/// Leaves out comments, and the inline functions that only C callers use.
fn declarations_in(header: &Path) -> String {
    let text = fs::read_to_string(header).unwrap();
    let code = String::from_iter(text.split("*/").filter_map(|code| code.split("/*").next()));
    let code = code.replace("\\\n", " ");
    let mut pieces = code.split("static inline");
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |kept, piece| {
        kept + piece.split_once("\n}").unwrap().1
    })
}

/// Returns a line of the probe for each name in the header.
fn checks(header: &Path) -> String {
    let mut checks = String::new();
    let mut code = String::new();
    for line in declarations_in(header).lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["#define", name, _, ..] if !name.contains('(') => {
                writeln!(checks, "constant!({name});").unwrap();
            }
            ["extern", "\"C\"", "{"] | ["}"] => {}
            _ if line.starts_with('#') => {}
            _ => writeln!(code, "{line}").unwrap(),
        }
    }

    let mut fields = Vec::new();
    let mut tag = None;
    for statement in code.split_terminator(';').map(str::trim) {
        let opened = statement.split_once('{');
        if let Some((head, _)) = opened {
            tag = Some(declared_name(head));
        }
        if let Some(typedef) = statement.strip_prefix('}') {
            let name = match (typedef.trim(), tag.take().unwrap()) {
                ("", tag) => format!("{tag}_t"),
                (name, _) => name.to_string(),
            };
            writeln!(checks, "structure!({name});").unwrap();
            for field in fields.drain(..) {
                writeln!(checks, "field!({name}, r#{field});").unwrap();
            }
        } else if tag.is_some() {
            fields.push(declared_name(opened.map_or(statement, |(_, first)| first)));
        } else if statement.starts_with("typedef") {
            writeln!(checks, "alias!({});", declared_name(statement)).unwrap();
        } else if !statement.is_empty() && !statement.starts_with("__attribute__") {
            // With an attribute it is the one that a plugin exports.
            writeln!(checks, "function!({});", declared_name(statement)).unwrap();
        }
    }
    checks
}

/// Finds the name in `T name`, `T name[N]`, `T name(...)` or `T (*name)(...)`.
fn declared_name(declaration: &str) -> &str {
    let end = match declaration.split_once('(') {
        Some((_, rest)) if rest.starts_with('*') => rest.split(')').next(),
        _ => declaration.split(['(', '[']).next(),
    };
    let mut words = end.unwrap().trim().rsplit([' ', '*', '\n']);
    words.next().unwrap()
}
