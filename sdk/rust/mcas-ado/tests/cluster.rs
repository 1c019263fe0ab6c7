//! Plays the host for the one upcall that a lone server never makes.

#[path = "../src/sys.rs"]
mod sys;

use std::ptr;

use mcas_ado::{Launch, Plugin, Result, Work};

struct Listener(Vec<String>);

impl Plugin for Listener {
    fn launch(_: &Launch) -> Result<Self> {
        Ok(Self(Vec::new()))
    }

    fn do_work(&mut self, _: &mut Work) -> Result<()> {
        Ok(())
    }

    fn cluster_event(&mut self, sender: &str, kind: &str, message: &str) {
        assert!(!sender.is_empty(), "this plugin is meant to panic");
        self.0.push(format!("{sender} {kind} {message}"));
    }
}

mcas_ado::export!(Listener);

#[test]
fn a_cluster_event_arrives_and_its_panic_stays_in_the_plugin() {
    let mut listener = Listener(Vec::new());
    for sender in [c"", c"node"] {
        // SAFETY: the state is a plugin, as after a launch, and the texts end with a NUL.
        unsafe {
            let upcall = (*mcas_ado_plugin().cast::<sys::mcas_ado_plugin_t>()).cluster_event;
            let state = ptr::from_mut(&mut listener).cast();
            upcall(state, sender.as_ptr(), c"join".as_ptr(), c"hello".as_ptr());
        }
    }
    assert_eq!(listener.0, ["node join hello"]);
}
