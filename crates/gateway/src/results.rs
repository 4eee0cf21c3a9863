//! Counts what an answer holds. The rows of a writer in this process are counted already.

use std::sync::Arc;

use dormouse_core::budget::{Account, Reservation};
use dormouse_core::sql::{Outcome, RowStream, Rows, RowsExt, description_weight};
use dormouse_core::{Error, ErrorCode, Result};

use crate::hrana::{Answer, Reply};
use crate::streams::Answered;

/// About what one result takes while it waits to be written, however empty it is.
const RESULT_BYTES: usize = 256;

/// Counts `rows` against `memory`, until the last of them has been written.
pub(crate) fn count<'a>(memory: &Account, rows: impl Iterator<Item = &'a mut Rows>) -> Result<()> {
    let uncounted: Vec<_> = rows.filter_map(|rows| rows.memory_mut().is_none().then_some(rows)).collect();
    if uncounted.is_empty() {
        return Ok(());
    }
    let mut reservation = memory.reservation();
    reservation.try_resize(uncounted.iter().map(|rows| rows.weight() as u64).sum())?;
    let reservation = Arc::new(reservation);
    for rows in uncounted {
        *rows.memory_mut() = Some(reservation.clone());
    }
    Ok(())
}

/// The same for a pipeline's answers. If there is no room, each statement that has rows fails, and this says false.
pub(crate) fn count_answers(memory: &Account, answers: &mut [Answer]) -> bool {
    let Err(refusal) = count(memory, outcomes(answers).flat_map(Outcome::rows_mut)) else { return true };
    let error = if is_lone_read(answers) {
        refusal
    } else {
        let message = format!("it ran, but its rows were dropped, so look before you repeat it: {refusal}");
        Error::new(ErrorCode::OutcomeUnknown, message)
    };
    drop_rows(answers, &error);
    false
}

/// Fails each statement that has rows.
fn drop_rows(answers: &mut [Answer], error: &Error) {
    for answer in answers {
        match answer {
            Ok(Reply::Ran(Outcome::Rows(rows))) if !rows.rows.is_empty() => *answer = Err(error.clone()),
            Ok(Reply::Ran(Outcome::Batch(steps))) => {
                for step in steps.iter_mut().flatten() {
                    if step.as_ref().is_ok_and(|rows| !rows.rows.is_empty()) {
                        *step = Err(error.clone());
                    }
                }
            }
            _ => {}
        }
    }
}

/// Counts all of the answers but their rows. Descriptions that find no room fail, and the rest cannot be refused.
pub(crate) fn count_rest(memory: &Account, answers: &mut [Answer]) -> Reservation {
    let mut reservation = memory.reservation();
    if let Err(refusal) = reservation.try_resize(answers.iter().map(weight_without_rows).sum()) {
        for answer in &mut *answers {
            if matches!(answer, Ok(Reply::Ran(Outcome::Description(_)))) {
                *answer = Err(refusal.clone());
            }
        }
        reservation.resize(answers.iter().map(weight_without_rows).sum());
    }
    reservation
}

fn weight_without_rows(answer: &Answer) -> u64 {
    let of_step =
        |step: &Result<Rows>| RESULT_BYTES + step.as_ref().err().map_or(0, |error| error.message().len());
    let content = match answer {
        Ok(Reply::Ran(Outcome::Description(description))) => description_weight(description),
        Ok(Reply::Ran(Outcome::Batch(steps))) => steps.iter().flatten().map(of_step).sum(),
        Ok(_) => 0,
        Err(error) => error.message().len(),
    };
    (RESULT_BYTES + content) as u64
}

fn outcomes(answers: &mut [Answer]) -> impl Iterator<Item = &mut Outcome> {
    answers.iter_mut().filter_map(|answer| match answer {
        Ok(Reply::Ran(outcome)) => Some(outcome),
        _ => None,
    })
}

/// Whether the pipeline is safe to repeat.
fn is_lone_read(answers: &mut [Answer]) -> bool {
    let ran_a_script = outcomes(answers).any(|outcome| matches!(outcome, Outcome::Done));
    let results: Vec<_> = outcomes(answers).flat_map(Outcome::rows_mut).collect();
    !ran_a_script && matches!(&results[..], [only] if only.last_insert_rowid.is_none())
}

/// Counts a pipeline's answers, once they have all the rows of a large read, for an encoding that cannot stream them.
/// The reservation has all but the rows.
pub(crate) async fn gather(memory: &Account, answered: &mut Answered) -> Reservation {
    let is_counted = count_answers(memory, &mut answered.answers);
    if let Some(row_stream) = answered.row_stream.take().filter(|_| is_counted) {
        let read = outcomes(&mut answered.answers).flat_map(Outcome::rows_mut).next();
        if let Err(error) = read_rest(memory, read.expect("a row stream follows a result"), row_stream).await
        {
            drop_rows(&mut answered.answers, &error);
        }
    }
    count_rest(memory, &mut answered.answers)
}

async fn read_rest(memory: &Account, rows: &mut Rows, mut row_stream: RowStream) -> Result<()> {
    let mut reservation = memory.reservation();
    reservation.try_resize(rows.weight() as u64)?;
    while let Some(part) = row_stream.next().await? {
        reservation.try_resize(reservation.bytes() + part.weight() as u64)?;
        rows.stats = part.stats;
        rows.rows.extend(part.rows);
    }
    *rows.memory_mut() = Some(Arc::new(reservation));
    Ok(())
}

/// About how many bytes the answers have.
pub(crate) fn weight(answers: &mut [Answer]) -> usize {
    outcomes(answers).flat_map(Outcome::rows_mut).map(|rows| rows.weight()).sum()
}
