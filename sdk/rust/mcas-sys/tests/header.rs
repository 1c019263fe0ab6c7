//! Checks the declarations against the header and the library.

use mcas_testing::{header, repository};

#[test]
fn every_function_constant_and_struct_matches_the_header() {
    let declarations = include_str!("../src/declarations.rs");
    header::compare(&repository().join("abi/include/mcas.h"), declarations).unwrap();
}

#[test]
fn the_comparison_notices_each_kind_of_mistake() {
    let mistakes = [
        ("MCAS_E_TIMEOUT: mcas_status_t = -30", "-30", "-3"),
        ("pub written_ns: i64", "i64", "u64"),
        ("pub dtype: [c_char; 32]", "32", "40"),
        (
            "fn mcas_grow_pool(pool: mcas_pool_t, size: u64)",
            "64",
            "32",
        ),
    ];
    let mut declarations = include_str!("../src/declarations.rs").to_owned();
    for (line, right, wrong) in mistakes {
        declarations = declarations.replace(line, &line.replace(right, wrong));
    }
    let header = repository().join("abi/include/mcas.h");
    let complaints = header::compare(&header, &declarations).unwrap_err();
    for name in [
        "MCAS_E_TIMEOUT",
        "mcas_key_info_t.written_ns",
        "mcas_tensor_info_t.shape",
        "mcas_grow_pool",
    ] {
        assert!(complaints.contains(&format!("{name} differs")), "{name}");
    }
}

#[test]
fn the_library_has_every_function() {
    mcas_sys::load().unwrap();
    // SAFETY: it has no arguments.
    let version = unsafe { mcas_sys::mcas_abi_version() };
    assert_eq!(version, mcas_sys::MCAS_ABI_VERSION);
}
