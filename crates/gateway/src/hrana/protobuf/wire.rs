//! A Protobuf message's fields, in both directions.

use dormouse_core::{Error, Result};
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    Varint(u64),
    Fixed64([u8; 8]),
    Bytes(&'a [u8]),
    Fixed32,
}

/// Calls `visit` with the number and the value of each field of `message`.
pub(super) fn each_field<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u32, Field<'a>) -> Result<()>,
) -> Result<()> {
    while !message.is_empty() {
        let (number, field) =
            take_field(&mut message).ok_or_else(|| malformed("it is cut short, or is no Protobuf"))?;
        visit(number, field)?;
    }
    Ok(())
}

fn take_field<'a>(message: &mut &'a [u8]) -> Option<(u32, Field<'a>)> {
    let (number, wire_type) = decode_key(message).ok()?;
    let field = match wire_type {
        WireType::Varint => Field::Varint(decode_varint(message).ok()?),
        WireType::SixtyFourBit => Field::Fixed64(message.split_off(..8)?.try_into().ok()?),
        WireType::ThirtyTwoBit => message.split_off(..4).map(|_| Field::Fixed32)?,
        WireType::LengthDelimited => {
            let length = usize::try_from(decode_varint(message).ok()?).ok()?;
            Field::Bytes(message.split_off(..length)?)
        }
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    Some((number, field))
}

fn malformed(cause: &str) -> Error {
    Error::invalid(format!("the body is not a Hrana request in Protobuf: {cause}"))
}

fn wrong_type() -> Error {
    malformed("a field has the wrong type")
}

impl<'a> Field<'a> {
    pub fn bytes(self) -> Result<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(wrong_type()) }
    }

    pub fn text(self) -> Result<String> {
        str::from_utf8(self.bytes()?).map(str::to_owned).map_err(|_| malformed("a string is not UTF-8"))
    }

    pub fn uint(self) -> Result<u64> {
        if let Self::Varint(value) = self { Ok(value) } else { Err(wrong_type()) }
    }

    pub fn int32(self) -> Result<i32> {
        self.uint().map(|value| value as i32)
    }

    pub fn sint64(self) -> Result<i64> {
        self.uint().map(|value| (value >> 1).cast_signed() ^ -(value & 1).cast_signed())
    }

    pub fn double(self) -> Result<f64> {
        if let Self::Fixed64(bytes) = self { Ok(f64::from_le_bytes(bytes)) } else { Err(wrong_type()) }
    }
}

/// A message that is being written.
#[derive(Default)]
pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn uint(&mut self, number: u32, value: u64) {
        prost::encoding::uint64::encode(number, &value, &mut self.0);
    }

    pub fn int32(&mut self, number: u32, value: i32) {
        prost::encoding::int32::encode(number, &value, &mut self.0);
    }

    pub fn sint64(&mut self, number: u32, value: i64) {
        prost::encoding::sint64::encode(number, &value, &mut self.0);
    }

    pub fn double(&mut self, number: u32, value: f64) {
        prost::encoding::double::encode(number, &value, &mut self.0);
    }

    pub fn bytes(&mut self, number: u32, value: impl AsRef<[u8]>) {
        self.message(number, |out| out.0.extend_from_slice(value.as_ref()));
    }

    pub fn message(&mut self, number: u32, write: impl FnOnce(&mut Self)) {
        encode_key(number, WireType::LengthDelimited, &mut self.0);
        self.with_length(write);
    }

    /// What `write` writes, after its length.
    pub fn with_length(&mut self, write: impl FnOnce(&mut Self)) {
        let start = self.0.len();
        write(self);
        let end = self.0.len();
        encode_varint((end - start) as u64, &mut self.0);
        let length_bytes = self.0.len() - end;
        self.0[start..].rotate_right(length_bytes);
    }
}
