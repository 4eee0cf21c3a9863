//! libSQL's scalar functions on vectors.

use rusqlite::Connection;
use rusqlite::functions::Context;
use rusqlite::types::ValueRef;

use super::vector_format::{ElementType, Vector};
use super::{PURE, refusal};

pub(super) fn install(db: &Connection) -> rusqlite::Result<()> {
    for name in ["vector", "vector32"] {
        db.create_scalar_function(name, 1, PURE, |context| Ok(argument(context, 0)?.to_blob()))?;
    }
    db.create_scalar_function("vector_extract", 1, PURE, |context| Ok(argument(context, 0)?.to_text()))?;
    db.create_scalar_function("vector_distance_cos", 2, PURE, |context| {
        let (left, right) = comparable(context)?;
        let pairs = || left.elements.iter().zip(&right.elements);
        if left.element_type == ElementType::Bit {
            // For bits, libSQL gives the Hamming distance under this name.
            return Ok(pairs().filter(|(x, y)| x != y).count() as f64);
        }
        let norm = |vector: &Vector| vector.elements.iter().map(|x| x * x).sum::<f64>().sqrt();
        let cosine = pairs().map(|(x, y)| x * y).sum::<f64>() / (norm(&left) * norm(&right));
        Ok(left.rounded(1.0 - cosine.clamp(-1.0, 1.0)))
    })?;
    db.create_scalar_function("vector_distance_l2", 2, PURE, |context| {
        let (left, right) = comparable(context)?;
        if left.element_type == ElementType::Bit {
            return Err(refusal("vector: vectors of bits have no L2 distance; use vector_distance_cos"));
        }
        let squares = left.elements.iter().zip(&right.elements).map(|(x, y)| (x - y) * (x - y));
        Ok(left.rounded(squares.sum::<f64>().sqrt()))
    })
}

fn argument(context: &Context<'_>, index: usize) -> rusqlite::Result<Vector> {
    let vector = match context.get_raw(index) {
        ValueRef::Text(text) => Vector::from_text(text),
        ValueRef::Blob(blob) => Vector::from_blob(blob),
        other => {
            Err(format!("a vector must be text such as '[1, 2]', or a blob, and not {}", other.data_type()))
        }
    };
    vector.map_err(|cause| refusal(format!("vector: {cause}")))
}

fn comparable(context: &Context<'_>) -> rusqlite::Result<(Vector, Vector)> {
    let (left, right) = (argument(context, 0)?, argument(context, 1)?);
    let lengths = (left.elements.len(), right.elements.len());
    if lengths.0 != lengths.1 {
        return Err(refusal(format!(
            "vector: one has {} dimensions, and the other {}",
            lengths.0, lengths.1
        )));
    }
    if left.element_type != right.element_type {
        return Err(refusal(
            "vector: the two have elements of different types; convert both with vector32()",
        ));
    }
    Ok((left, right))
}
