//! Checks the declarations against the headers.

use mcas_testing::{header, repository};

#[test]
fn every_constant_and_struct_matches_the_headers() {
    let declarations = include_str!("../src/sys.rs");
    header::compare(&repository().join("abi/include/mcas_ado.h"), declarations).unwrap();
}
