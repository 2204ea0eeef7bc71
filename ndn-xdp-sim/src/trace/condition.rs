//! A filter as it applies to the rows of one trace.

use std::{cmp::Ordering, time::Duration};

use csv::ByteRecord;
use ndn_xdp_core::text::excerpt;

use super::{Filter, columns::Columns, titles, values};

/// A filter whose column has been found.
pub struct Condition {
    pub column: usize,
    /// The column of the date, if this one has the time of day.
    date: Option<usize>,
    filter: Filter,
    /// That of the column, if it is the time.
    time_unit: Option<Duration>,
    bound: Option<f64>,
}

impl Condition {
    /// A role, such as `face`, stands for its column.
    pub fn new(filter: &Filter, columns: &Columns) -> Result<Self, String> {
        let fail = |cause: String| format!("--filter {}: {cause}", excerpt(&filter.to_string()));
        let of_role = columns.roles().into_iter().find(|role| role.0.eq_ignore_ascii_case(&filter.column));
        let column = match (titles::find(&columns.titles, &filter.column), of_role) {
            (Ok(column), _) => column,
            (_, Some(("name", _))) => columns.name[0],
            (_, Some((_, of_role))) => of_role[of_role.len() - 1],
            (Err(cause), None) => return Err(fail(cause)),
        };
        let time_unit = columns.time.contains(&column).then_some(columns.time_unit);
        let date = if let [date, clock] = columns.time[..] { Some(date).filter(|_| clock == column) } else { None };
        let mut condition = Self { column, date, filter: filter.clone(), time_unit, bound: None };
        if filter.relation.starts_with(['<', '>']) {
            let bound = condition.magnitude(filter.value.as_bytes());
            condition.bound =
                Some(bound.ok_or_else(|| fail("expected a number, or a time as the column has it".into()))?);
        }
        Ok(condition)
    }

    fn magnitude(&self, text: &[u8]) -> Option<f64> {
        values::number(text).or_else(|| {
            let unit = self.time_unit?;
            Some(values::time(text, unit).ok()? as f64 / unit.as_nanos() as f64)
        })
    }

    pub fn holds_for(&self, row: &ByteRecord) -> bool {
        let field = row.get(self.column).unwrap_or_default().trim_ascii();
        let dated = self.date.map(|date| [row.get(date).unwrap_or_default().trim_ascii(), b" ", field].concat());
        let field = dated.as_deref().unwrap_or(field);
        // pandas writes 1.0 for 1 in a column that has a gap.
        let is_equal = |choice: &[u8]| choice == field || field.strip_suffix(b".0") == Some(choice);
        let mut choices = self.filter.value.split('|').map(str::as_bytes);
        match self.filter.relation {
            "=" | "==" => choices.any(is_equal),
            "!=" => !choices.any(is_equal),
            "^=" => choices.any(|choice| field.starts_with(choice)),
            relation => match self.magnitude(field).zip(self.bound).and_then(|(own, bound)| own.partial_cmp(&bound)) {
                Some(Ordering::Less) => relation.starts_with('<'),
                Some(Ordering::Greater) => relation.starts_with('>'),
                Some(Ordering::Equal) => relation.ends_with('='),
                None => false,
            },
        }
    }
}
