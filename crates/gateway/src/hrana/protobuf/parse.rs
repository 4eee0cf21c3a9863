//! From Protobuf to requests.

use dormouse_core::sql::{Condition, Value};
use dormouse_core::{Error, ErrorCode, Result};

use super::wire::each_field;
use crate::Limits;
use crate::hrana::messages::{ClientMessage, SocketRequest};
use crate::hrana::parse_request::{
    Pipeline, Request, Sql, Stmt, check_count, earlier_step, one_of, required, too_deep,
};

/// A body may have this many arguments and conditions for each statement that it may have.
const VALUES_PER_STATEMENT: usize = 8;
/// What one of those takes in memory, or half of what a statement does, with the room that its list leaves free.
const ITEM_BYTES: usize = 128;

/// The most memory that the requests in a body of this size take, beside their texts and blobs.
pub(crate) fn memory_for(bytes: usize, limits: &Limits) -> u64 {
    let items = (bytes / 2).min(limits.max_statements.saturating_mul(4 + VALUES_PER_STATEMENT));
    (ITEM_BYTES * items) as u64
}

pub(crate) fn parse_pipeline(body: &[u8], limits: &Limits) -> Result<Pipeline> {
    let mut parser = Parser::new(limits);
    let mut pipeline = Pipeline { baton: None, requests: Vec::new() };
    each_field(body, |number, field| {
        match number {
            1 => pipeline.baton = Some(field.text()?),
            2 => {
                let index = pipeline.requests.len();
                check_count(index + 1, "requests", limits)?;
                let request = parser.stream_request(field.bytes()?);
                pipeline
                    .requests
                    .push(request.map_err(|error| error.context(format_args!("request {index}")))?);
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(pipeline)
}

pub(crate) fn parse_cursor(body: &[u8], limits: &Limits) -> Result<Pipeline> {
    let fields = Fields::of(body)?;
    Ok(Pipeline { baton: fields.text(1)?, requests: vec![Parser::new(limits).batch(fields.message(2)?)?] })
}

pub(crate) fn parse_message(message: &[u8], limits: &Limits) -> Result<ClientMessage> {
    let (number, content) = choice(message, 1..=2)?;
    let fields = Fields::of(content)?;
    if number == 1 {
        return Ok(ClientMessage::Hello(fields.text(1)?));
    }
    Ok(ClientMessage::Request(fields.id(1)?, Parser::new(limits).socket_request(content)))
}

/// The number and the content of the message in a `oneof` of these `numbers`.
fn choice(message: &[u8], numbers: std::ops::RangeInclusive<u32>) -> Result<(u32, &[u8])> {
    let mut chosen = None;
    each_field(message, |number, field| {
        if numbers.contains(&number) {
            chosen = Some((number, field.bytes()?));
        }
        Ok(())
    })?;
    chosen.ok_or_else(|| Error::invalid("it is of no kind that Hrana 3 has"))
}

/// The first few fields of a message. Of one that is repeated, it has the last.
struct Fields<'a>([Option<super::wire::Field<'a>>; 6]);

impl<'a> Fields<'a> {
    fn of(message: &'a [u8]) -> Result<Self> {
        let mut fields = [None; 6];
        each_field(message, |number, field| {
            if let Some(slot) = fields.get_mut(number as usize) {
                *slot = Some(field);
            }
            Ok(())
        })?;
        Ok(Self(fields))
    }

    fn text(&self, number: usize) -> Result<Option<String>> {
        self.0[number].map(|field| field.text()).transpose()
    }

    /// A 0 is left out by its sender.
    fn id(&self, number: usize) -> Result<i32> {
        self.0[number].map_or(Ok(0), |field| field.int32())
    }

    fn message(&self, number: usize) -> Result<&'a [u8]> {
        self.0[number].map_or(Ok(&[]), |field| field.bytes())
    }

    /// A text, or else the id of one in the next field.
    fn sql(&self, number: usize) -> Result<Sql> {
        one_of(self.text(number)?, self.0[number + 1].map(|field| field.int32()).transpose()?)
    }
}

struct Parser<'a> {
    limits: &'a Limits,
    statements: usize,
    values: usize,
}

impl<'a> Parser<'a> {
    fn new(limits: &'a Limits) -> Self {
        Self { limits, statements: 0, values: 0 }
    }

    fn stream_request(&mut self, message: &[u8]) -> Result<Request> {
        let (number, content) = choice(message, 1..=8)?;
        let fields = Fields::of(content)?;
        Ok(match number {
            1 => Request::Close,
            2 => Request::Execute(self.stmt(fields.message(1)?)?),
            3 => self.batch(fields.message(1)?)?,
            4 => Request::Sequence(fields.sql(1)?),
            5 => Request::Describe(fields.sql(1)?),
            6 => Request::StoreSql(fields.id(1)?, fields.text(2)?.unwrap_or_default()),
            7 => Request::CloseSql(fields.id(1)?),
            _ => Request::GetAutocommit,
        })
    }

    fn socket_request(&mut self, message: &[u8]) -> Result<SocketRequest> {
        let (number, content) = choice(message, 2..=13)?;
        let fields = Fields::of(content)?;
        // That of a stream, a cursor or a text.
        let id = fields.id(1)?;
        Ok(match number {
            2 => SocketRequest::OpenStream(id),
            3 => SocketRequest::OnStream(id, Request::Close),
            4 => SocketRequest::OnStream(id, Request::Execute(self.stmt(fields.message(2)?)?)),
            5 => SocketRequest::OnStream(id, self.batch(fields.message(2)?)?),
            6 => SocketRequest::OpenCursor {
                stream: id,
                cursor: fields.id(2)?,
                batch: self.batch(fields.message(3)?)?,
            },
            7 => SocketRequest::CloseCursor(id),
            8 => SocketRequest::FetchCursor { cursor: id, max_count: fields.id(2)?.cast_unsigned() },
            9 => SocketRequest::OnStream(id, Request::Sequence(fields.sql(2)?)),
            10 => SocketRequest::OnStream(id, Request::Describe(fields.sql(2)?)),
            11 => SocketRequest::StoreSql(id, fields.text(2)?.unwrap_or_default()),
            12 => SocketRequest::CloseSql(id),
            _ => SocketRequest::OnStream(id, Request::GetAutocommit),
        })
    }

    fn batch(&mut self, message: &[u8]) -> Result<Request> {
        let mut steps = Vec::new();
        each_field(message, |number, field| {
            if number == 1 {
                let index = steps.len();
                let step = self.step(field.bytes()?, index);
                steps.push(step.map_err(|error| error.context(format_args!("step {index}")))?);
            }
            Ok(())
        })?;
        Ok(Request::Batch(steps))
    }

    fn step(&mut self, message: &[u8], index: usize) -> Result<(Option<Condition>, Stmt)> {
        let fields = Fields::of(message)?;
        let condition = fields.0[1].map(|field| self.condition(field.bytes()?, index, 1)).transpose()?;
        Ok((condition, self.stmt(fields.message(2)?)?))
    }

    /// `own` is the index of the step that has this condition.
    fn condition(&mut self, message: &[u8], own: usize, depth: usize) -> Result<Condition> {
        if depth > self.limits.max_condition_depth {
            return Err(too_deep(self.limits));
        }
        let mut condition = None;
        each_field(message, |number, field| {
            self.count_value()?;
            condition = Some(match number {
                1 => Condition::Ok(earlier_step(field.uint()? as usize, own)?),
                2 => Condition::Error(earlier_step(field.uint()? as usize, own)?),
                3 => Condition::Not(Box::new(self.condition(field.bytes()?, own, depth + 1)?)),
                4 => Condition::And(self.conditions(field.bytes()?, own, depth + 1)?),
                5 => Condition::Or(self.conditions(field.bytes()?, own, depth + 1)?),
                6 => Condition::IsAutocommit,
                _ => return Ok(()),
            });
            Ok(())
        })?;
        required(condition, "cond")
    }

    fn conditions(&mut self, message: &[u8], own: usize, depth: usize) -> Result<Vec<Condition>> {
        let mut conditions = Vec::new();
        each_field(message, |number, field| {
            if number == 1 {
                conditions.push(self.condition(field.bytes()?, own, depth)?);
            }
            Ok(())
        })?;
        Ok(conditions)
    }

    fn stmt(&mut self, message: &[u8]) -> Result<Stmt> {
        self.statements += 1;
        check_count(self.statements, "statements", self.limits)?;
        let mut stmt = Stmt {
            sql: Fields::of(message)?.sql(1)?,
            args: Vec::new(),
            named_args: Vec::new(),
            want_rows: true,
        };
        each_field(message, |number, field| {
            match number {
                3 => stmt.args.push(self.value(field.bytes()?)?),
                4 => {
                    let named = Fields::of(field.bytes()?)?;
                    stmt.named_args
                        .push((named.text(1)?.unwrap_or_default(), self.value(named.message(2)?)?));
                }
                5 => stmt.want_rows = field.uint()? != 0,
                _ => {}
            }
            Ok(())
        })?;
        Ok(stmt)
    }

    fn value(&mut self, message: &[u8]) -> Result<Value> {
        self.count_value()?;
        let mut value = None;
        each_field(message, |number, field| {
            value = Some(match number {
                1 => Value::Null,
                2 => Value::Integer(field.sint64()?),
                3 => Value::Real(field.double()?),
                4 => Value::Text(field.text()?),
                5 => Value::Blob(field.bytes()?.to_vec()),
                _ => return Ok(()),
            });
            Ok(())
        })?;
        required(value, "value")
    }

    fn count_value(&mut self) -> Result<()> {
        self.values += 1;
        let max = self.limits.max_statements.saturating_mul(VALUES_PER_STATEMENT);
        if self.values > max {
            let message =
                format!("the body has more than {max} arguments and conditions; send them in parts");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        Ok(())
    }
}
