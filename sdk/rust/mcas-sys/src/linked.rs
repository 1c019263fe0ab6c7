//! Calls into an installed library, which the dynamic linker loads.

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {
        unsafe extern "C" {
            $(pub fn $name($($argument: $type),*) $(-> $result)?;)*
        }
    };
}

pub(crate) fn load() -> Result<(), String> {
    Ok(())
}
