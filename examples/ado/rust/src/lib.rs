//! Adds the number in the request to the key's counter, and answers with the total.

use mcas_ado::{Launch, Plugin, Result, Work};

struct Counter;

impl Plugin for Counter {
    fn launch(_: &Launch) -> Result<Self> {
        Ok(Counter)
    }

    fn do_work(&mut self, work: &mut Work) -> Result<()> {
        let step: i64 = std::str::from_utf8(work.request())?.parse()?;
        let counter: &mut [u8; 8] = work.edit(work.value()?)?.try_into()?;
        let total = i64::from_le_bytes(*counter).saturating_add(step);
        *counter = total.to_le_bytes();
        work.respond(total.to_string())
    }
}

mcas_ado::export!(Counter);
