// The start of the program that header.rs writes. It is no module of this crate.

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {
        $(pub const $name: Option<unsafe extern "C" fn($($type),*) $(-> $result)?> = None;)*
    };
}

mod declarations;
use declarations::*;

/// Spells a type in C.
trait C {
    fn c() -> String;
}

macro_rules! spell {
    ($($type:ty => $c:expr),*) => {
        $(impl C for $type {
            fn c() -> String {
                $c.into()
            }
        })*
    };
}

spell!(() => "void", std::ffi::c_void => "void", std::ffi::c_char => "char");
spell!(i32 => "int32_t", u32 => "uint32_t", i64 => "int64_t", u64 => "uint64_t");

impl<T: C> C for *const T {
    fn c() -> String {
        format!("{} const *", T::c())
    }
}

impl<T: C> C for *mut T {
    fn c() -> String {
        format!("{} *", T::c())
    }
}

impl<T: C, const N: usize> C for [T; N] {
    fn c() -> String {
        format!("__typeof__({}[{N}])", T::c())
    }
}

impl<F: C> C for Option<F> {
    fn c() -> String {
        F::c()
    }
}

macro_rules! spell_functions {
    () => {
        impl<R: C> C for unsafe extern "C" fn() -> R {
            fn c() -> String {
                format!("__typeof__({} (*)(void))", R::c())
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<R: C, $first: C, $($rest: C),*> C for unsafe extern "C" fn($first, $($rest),*) -> R {
            fn c() -> String {
                let arguments = [$first::c(), $($rest::c()),*].join(", ");
                format!("__typeof__({} (*)({arguments}))", R::c())
            }
        }
        spell_functions!($($rest)*);
    };
}

spell_functions!(A1 A2 A3 A4 A5 A6 A7 A8 A9 A10 A11 A12 A13 A14);

fn require(name: &str, condition: String) {
    println!("_Static_assert({condition}, \"{name} differs\");");
}

fn has_type<S, T: C>(expression: &str, _: fn(&S) -> &T) -> String {
    format!("__builtin_types_compatible_p(__typeof__({expression}), {})", T::c())
}

macro_rules! constant {
    ($name:ident) => {
        require(stringify!($name), format!("{} == {}LL", stringify!($name), $name))
    };
}

macro_rules! function {
    ($name:ident) => {
        require(stringify!($name), has_type(concat!("&", stringify!($name)), |_: &()| &$name))
    };
}

macro_rules! alias {
    ($name:ident) => {
        require(stringify!($name), has_type(stringify!($name), |same: &$name| same))
    };
}

macro_rules! structure {
    ($name:ident) => {
        spell!($name => stringify!($name));
        let (name, size, alignment) = (stringify!($name), size_of::<$name>(), align_of::<$name>());
        require(name, format!("sizeof({name}) == {size} && _Alignof({name}) == {alignment}"))
    };
}

macro_rules! field {
    ($name:ident, $field:ident) => {
        let (name, field) = (stringify!($name), stringify!($field).trim_start_matches("r#"));
        let offset = std::mem::offset_of!($name, $field);
        let typed = has_type(&format!("(({name} *)0)->{field}"), |whole: &$name| &whole.$field);
        require(&format!("{name}.{field}"), format!("offsetof({name}, {field}) == {offset} && {typed}"))
    };
}
