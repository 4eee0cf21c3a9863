//! Rows as Rust values, through serde.

use dormouse_core::sql::{Column, Rows, Value};
use dormouse_core::{Error, ErrorCode, Result};
use serde::de::value::{Error as Mismatch, SeqDeserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Error as _, IntoDeserializer, MapAccess, SeqAccess,
    Visitor,
};
use serde::forward_to_deserialize_any;

type Decoded<T> = Result<T, Mismatch>;

pub(super) fn all<T: DeserializeOwned>(rows: Rows) -> Result<Vec<T>> {
    let decoded = rows.rows.into_iter().enumerate().map(|(index, values)| {
        T::deserialize(Row { columns: &rows.columns, values: values.into_iter() }).map_err(|mismatch| {
            let row = index + 1;
            let wanted = std::any::type_name::<T>();
            Error::invalid(format!("the statement ran, but row {row} does not fit {wanted}: {mismatch}"))
        })
    });
    decoded.collect()
}

pub(super) fn optional<T: DeserializeOwned>(rows: Rows) -> Result<Option<T>> {
    match rows.rows.len() {
        0 | 1 => Ok(all(rows)?.pop()),
        count => {
            Err(Error::invalid(format!("the statement returned {count} rows; add LIMIT 1, or use query()")))
        }
    }
}

pub(super) fn one<T: DeserializeOwned>(rows: Rows) -> Result<T> {
    let none =
        || Error::new(ErrorCode::NotFound, "the statement returned no row; if it may, use query_optional()");
    optional(rows)?.ok_or_else(none)
}

/// What is left of a row.
struct Row<'a> {
    columns: &'a [Column],
    values: std::vec::IntoIter<Value>,
}

impl Row<'_> {
    fn next<T>(&mut self, decode: impl FnOnce(Cell) -> Decoded<T>) -> Decoded<T> {
        let (Some(column), Some(value)) = (self.columns.split_off_first(), self.values.next()) else {
            return Err(Mismatch::custom("it has too few columns"));
        };
        decode(Cell(value))
            .map_err(|mismatch| Mismatch::custom(format_args!("column {:?}: {mismatch}", column.name)))
    }

    fn expect(&self, wanted: usize) -> Decoded<()> {
        match self.values.len() {
            count if count == wanted => Ok(()),
            count => Err(Mismatch::custom(format_args!("the count of its columns is {count}, not {wanted}"))),
        }
    }
}

macro_rules! from_the_only_column {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Decoded<V::Value> {
            self.expect(1)?;
            self.next(|cell| cell.$method(visitor))
        }
    )*};
}

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        visitor.visit_map(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Decoded<V::Value> {
        // That is how a `Vec<u8>` asks for its bytes.
        if matches!(self.values.as_slice(), [Value::Blob(_)]) {
            return self.next(|cell| cell.deserialize_seq(visitor));
        }
        visitor.visit_seq(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Decoded<V::Value> {
        self.expect(length)?;
        visitor.visit_seq(self)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        length: usize,
        visitor: V,
    ) -> Decoded<V::Value> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Decoded<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        if self.values.as_slice() == [Value::Null] { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_enum<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Decoded<V::Value> {
        self.expect(1)?;
        self.next(|cell| cell.deserialize_enum(name, variants, visitor))
    }

    from_the_only_column! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_f32
        deserialize_f64 deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
    }

    forward_to_deserialize_any! { unit_struct map struct identifier ignored_any }
}

impl<'de> MapAccess<'de> for Row<'_> {
    type Error = Mismatch;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Decoded<Option<K::Value>> {
        self.columns
            .first()
            .map(|column| seed.deserialize(column.name.as_str().into_deserializer()))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Decoded<V::Value> {
        self.next(|cell| seed.deserialize(cell))
    }
}

impl<'de> SeqAccess<'de> for Row<'_> {
    type Error = Mismatch;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Decoded<Option<T::Value>> {
        if self.columns.is_empty() {
            return Ok(None);
        }
        self.next(|cell| seed.deserialize(cell)).map(Some)
    }
}

struct Cell(Value);

macro_rules! integers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
            match self.0 {
                // JavaScript clients write whole numbers as floats.
                Value::Real(real) if real.fract() == 0.0 && real.abs() <= (1_u64 << f64::MANTISSA_DIGITS) as f64 => {
                    visitor.visit_i64(real as i64)
                }
                _ => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Cell {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        match self.0 {
            Value::Null => {
                visitor.visit_unit::<Mismatch>().map_err(|_| Mismatch::custom("it is NULL; use an Option"))
            }
            Value::Integer(integer) => visitor.visit_i64(integer),
            Value::Real(real) => visitor.visit_f64(real),
            Value::Text(text) => visitor.visit_string(text),
            Value::Blob(blob) => visitor.visit_byte_buf(blob),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        match self.0 {
            Value::Integer(integer) => visitor.visit_bool(integer != 0),
            Value::Real(real) => visitor.visit_bool(real != 0.0),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        if self.0 == Value::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Decoded<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        match self.0 {
            Value::Blob(blob) => SeqDeserializer::new(blob.into_iter()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Decoded<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Decoded<V::Value> {
        match self.0 {
            Value::Text(variant) => visitor.visit_enum(variant.into_deserializer()),
            _ => self.deserialize_any(visitor),
        }
    }

    integers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
    }

    forward_to_deserialize_any! {
        f32 f64 char str string bytes byte_buf unit unit_struct tuple_struct map struct identifier ignored_any
    }
}
