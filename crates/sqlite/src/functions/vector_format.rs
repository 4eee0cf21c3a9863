//! libSQL's vectors, as blobs and as text.
//!
//! A blob of even length is little-endian 32-bit floats. In one of odd length, the last byte gives the type:
//!
//! | byte | what comes before it |
//! |---|---|
//! | 1, 2 | floats of 32 or 64 bits |
//! | 3 | bits, the lowest first, then padding, whose last byte counts the bits that are no elements |
//! | 4 | a byte for each element, padded to 4; a scale and a shift, as floats; a byte; the length of that padding |
//! | 5, 6 | IEEE's floats of 16 bits, or bfloat16 |

use half::{bf16, f16};

const MAX_DIMENSIONS: usize = 65_536;
/// The longest blob that has no more dimensions than that.
const MAX_BLOB_BYTES: usize = 8 * MAX_DIMENSIONS + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ElementType {
    F32,
    F64,
    Bit,
    F8,
    F16,
    Bf16,
}

#[derive(Debug, PartialEq)]
pub(super) struct Vector {
    pub element_type: ElementType,
    pub elements: Vec<f64>,
}

impl Vector {
    pub fn from_text(text: &[u8]) -> Result<Self, String> {
        let inside = text.trim_ascii().strip_prefix(b"[").and_then(|text| text.strip_suffix(b"]"));
        let inside = inside.ok_or("its text must be numbers between [ and ], with commas between them")?;
        let items = inside.split(|byte| *byte == b',').filter(|_| !inside.trim_ascii().is_empty());
        let elements = items.take(MAX_DIMENSIONS + 1).enumerate().map(|(index, item)| {
            let number = str::from_utf8(item.trim_ascii()).ok().and_then(|item| item.parse::<f64>().ok());
            let number = number.map(|number| number as f32).filter(|number| number.is_finite());
            number
                .map(f64::from)
                .ok_or_else(|| format!("element {index} is not a number that fits in 32 bits"))
        });
        Self::new(ElementType::F32, elements.collect::<Result<_, _>>()?)
    }

    pub fn from_blob(blob: &[u8]) -> Result<Self, String> {
        if blob.len() > MAX_BLOB_BYTES {
            return Err(too_many_dimensions());
        }
        let (code, data) = match blob.split_last() {
            Some((code, data)) if data.len().is_multiple_of(2) => (*code, data),
            _ => (1, blob),
        };
        let (element_type, elements) = match code {
            1 => (ElementType::F32, floats(data, |bytes| f32::from_le_bytes(bytes).into())),
            2 => (ElementType::F64, floats(data, f64::from_le_bytes)),
            3 => (ElementType::Bit, bits(data)),
            4 => (ElementType::F8, scaled_bytes(data)),
            5 => (ElementType::F16, floats(data, |bytes| f16::from_le_bytes(bytes).into())),
            6 => (ElementType::Bf16, floats(data, |bytes| bf16::from_le_bytes(bytes).into())),
            _ => (ElementType::F32, None),
        };
        let malformed =
            || format!("this blob of {} bytes is no vector; make one with vector32()", blob.len());
        Self::new(element_type, elements.ok_or_else(malformed)?)
    }

    fn new(element_type: ElementType, elements: Vec<f64>) -> Result<Self, String> {
        if elements.len() > MAX_DIMENSIONS {
            return Err(too_many_dimensions());
        }
        Ok(Self { element_type, elements })
    }

    /// As 32-bit floats.
    pub fn to_blob(&self) -> Vec<u8> {
        self.elements.iter().flat_map(|element| (*element as f32).to_le_bytes()).collect()
    }

    /// With the fewest digits that read back as the same elements.
    pub fn to_text(&self) -> String {
        let show = |element: &f64| {
            let text = match self.element_type {
                ElementType::F64 => format!("{element:?}"),
                _ => format!("{:?}", *element as f32),
            };
            text.trim_end_matches(".0").to_owned()
        };
        format!("[{}]", Vec::from_iter(self.elements.iter().map(show)).join(","))
    }

    /// `number`, with no more precision than the elements have.
    pub fn rounded(&self, number: f64) -> f64 {
        if self.element_type == ElementType::F64 { number } else { f64::from(number as f32) }
    }
}

fn too_many_dimensions() -> String {
    format!("it may have {MAX_DIMENSIONS} dimensions at most")
}

fn floats<const SIZE: usize>(data: &[u8], read: fn([u8; SIZE]) -> f64) -> Option<Vec<f64>> {
    let (elements, []) = data.as_chunks() else { return None };
    Some(elements.iter().copied().map(read).collect())
}

fn bits(data: &[u8]) -> Option<Vec<f64>> {
    let count = (8 * data.len()).checked_sub(usize::from(*data.last()?))?;
    let bit = |index: usize| if data[index / 8] >> (index % 8) & 1 == 1 { 1.0 } else { -1.0 };
    Some((0..count.min(MAX_DIMENSIONS + 1)).map(bit).collect())
}

fn scaled_bytes(data: &[u8]) -> Option<Vec<f64>> {
    let (data, [_, padding]) = data.split_last_chunk()?;
    let (data, shift) = data.split_last_chunk()?;
    let (data, scale) = data.split_last_chunk()?;
    let (scale, shift) = (f32::from_le_bytes(*scale), f32::from_le_bytes(*shift));
    let elements = &data[..data.len().checked_sub(usize::from(*padding))?];
    Some(elements.iter().map(|byte| f64::from(scale * f32::from(*byte) + shift)).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(32),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn text_and_blobs_read_back_exactly(elements in prop::collection::vec(prop::num::f32::NORMAL, 0..20)) {
            let vector = Vector::new(ElementType::F32, elements.into_iter().map(f64::from).collect()).unwrap();
            prop_assert_eq!(&Vector::from_text(vector.to_text().as_bytes()).unwrap(), &vector);
            prop_assert_eq!(&Vector::from_blob(&vector.to_blob()).unwrap(), &vector);
        }

        #[test]
        fn any_blob_is_refused_or_has_at_most_an_element_for_each_bit(mut blob: Vec<u8>, code in 0_u8..8) {
            blob.push(code);
            match Vector::from_blob(&blob) {
                Ok(vector) => prop_assert!(vector.elements.len() <= 8 * blob.len()),
                Err(cause) => prop_assert!(cause.contains("is no vector")),
            }
        }
    }
}
