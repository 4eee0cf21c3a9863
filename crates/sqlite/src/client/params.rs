//! Rust values as a statement's arguments.

use dormouse_core::sql::{Statement, Value};
use dormouse_core::{Error, Result};
use sealed::Bind;

/// A value that can be an argument: a number, a `bool`, text, bytes, a [`Value`], or an `Option` of one.
pub trait ToValue {
    /// Fails if SQLite has no such value.
    fn to_value(&self) -> Result<Value>;
}

macro_rules! to_value {
    ($($type:ty),* => |$value:ident| $convert:expr) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Result<Value> {
                let $value = self;
                Ok($convert)
            }
        }
    )*};
}

to_value!(bool, i8, i16, i32, u8, u16, u32 => |value| Value::Integer(i64::from(*value)));
to_value!(i64 => |value| Value::Integer(*value));
to_value!(isize, u64, usize => |value| Value::Integer(i64::try_from(*value).map_err(|_| {
    Error::invalid(format!("{value} is too large for a SQLite integer; pass it as text"))
})?));
to_value!(f32 => |value| Value::Real(f64::from(*value)));
to_value!(f64 => |value| Value::Real(*value));
to_value!(str, String, std::borrow::Cow<'_, str> => |value| Value::Text(value.to_string()));
to_value!([u8], Vec<u8>, bytes::Bytes => |value| Value::Blob(value.to_vec()));
to_value!(Value => |value| value.clone());

impl<const N: usize> ToValue for [u8; N] {
    fn to_value(&self) -> Result<Value> {
        self.as_slice().to_value()
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Result<Value> {
        self.as_ref().map_or(Ok(Value::Null), T::to_value)
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Result<Value> {
        T::to_value(self)
    }
}

/// A statement's arguments: `()` for none; a tuple, array, slice or `Vec` by position; or [`Named`].
///
/// Only these types implement it.
pub trait Params: Bind {}

impl<T: Bind> Params for T {}

mod sealed {
    use dormouse_core::Result;
    use dormouse_core::sql::Statement;

    /// The method behind [`Params`](super::Params), which no other crate can name.
    #[diagnostic::on_unimplemented(message = "`{Self}` cannot be a statement's arguments")]
    pub trait Bind {
        /// Adds the arguments to `statement`.
        fn bind(self, statement: &mut Statement) -> Result<()>;
    }
}

pub(super) fn statement(sql: &str, params: impl Params, want_rows: bool) -> Result<Statement> {
    let mut statement = Statement { want_rows, ..Statement::new(sql) };
    params.bind(&mut statement)?;
    Ok(statement)
}

impl Bind for () {
    fn bind(self, _: &mut Statement) -> Result<()> {
        Ok(())
    }
}

impl<T: ToValue> Bind for &[T] {
    fn bind(self, statement: &mut Statement) -> Result<()> {
        for value in self {
            statement.args.push(value.to_value()?);
        }
        Ok(())
    }
}

impl<T: ToValue, const N: usize> Bind for [T; N] {
    fn bind(self, statement: &mut Statement) -> Result<()> {
        self.as_slice().bind(statement)
    }
}

impl<T: ToValue> Bind for Vec<T> {
    fn bind(self, statement: &mut Statement) -> Result<()> {
        self.as_slice().bind(statement)
    }
}

/// Implements [`Params`] for a tuple of these types, and for each shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident $($remaining:ident)*) => {
        impl<$first: ToValue, $($remaining: ToValue),*> Bind for ($first, $($remaining),*) {
            #[allow(non_snake_case)]
            fn bind(self, statement: &mut Statement) -> Result<()> {
                let ($first, $($remaining),*) = self;
                statement.args.extend([$first.to_value()?, $($remaining.to_value()?),*]);
                Ok(())
            }
        }
        tuples!($($remaining)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P);

/// Arguments by name. The prefix (`:`, `@` or `$`) may be left off.
///
/// ```
/// let params = dormouse_sqlite::Named::new().with("id", 7).with("name", "Ann");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Named(Vec<(String, Result<Value>)>);

impl Named {
    /// No arguments.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one.
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, value: impl ToValue) -> Self {
        self.0.push((name.into(), value.to_value()));
        self
    }
}

impl Bind for Named {
    fn bind(self, statement: &mut Statement) -> Result<()> {
        for (name, value) in self.0 {
            statement.named_args.push((name, value?));
        }
        Ok(())
    }
}
