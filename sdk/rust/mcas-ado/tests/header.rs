//! Checks the declarations against the headers.

use mcas_testing::{header, repository};

#[test]
fn every_constant_and_struct_matches_the_headers() {
    let declarations = include_str!("../src/sys.rs");
    let include = repository().join("abi/include");
    header::compare(&include.join("mcas_ado.h"), declarations).unwrap();
    header::compare_declared(&include.join("mcas.h"), declarations).unwrap();
}
