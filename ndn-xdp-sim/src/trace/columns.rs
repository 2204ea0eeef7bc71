//! Which column has which role. The user's choice comes first, and a choice of ours that could be wrong gets a note.

use std::time::Duration;

use csv::ByteRecord;

use super::{
    Column, Reading, titles,
    titles::{Title, is_among},
    values,
};

/// Seconds since 1970, in the years from 2001 to 2099.
const RECENT_TIMES: std::ops::Range<f64> = 1e9..4.1e9;

pub struct Columns {
    pub titles: Vec<Title>,
    /// The name is these three, one after another.
    pub site: Option<usize>,
    pub name: Vec<usize>,
    pub query: Option<usize>,
    pub time: Vec<usize>,
    pub time_unit: Duration,
    pub face: Vec<usize>,
    pub size: Option<usize>,
    pub attack: Option<usize>,
    pub operation: Option<usize>,
    pub notes: Vec<String>,
}

struct Chooser<'a> {
    titles: &'a [Title],
    /// The first rows.
    sample: &'a [ByteRecord],
    notes: Vec<String>,
}

impl Columns {
    pub fn choose(titles: Vec<Title>, sample: &[ByteRecord], reading: &Reading) -> Result<Self, String> {
        let mut chooser = Chooser { titles: &titles, sample, notes: Vec::new() };
        let name = chooser.role("name", &reading.name, titles::NAMES, &[])?;
        let Some(&path) = name.first() else {
            let known: Vec<String> = titles.iter().take(40).map(Title::shown).collect();
            if known.is_empty() {
                return Err("it has no object with a name; each request must be one".into());
            }
            return Err(format!("no column is known as the name; choose one of {} with --name", known.join(", ")));
        };
        let is_path = reading.name.is_none() && is_among(&titles[path].plain, titles::PATHS);
        let site = if is_path { chooser.site(reading.face.as_ref()) } else { None };
        let query = titles::matching(&titles, titles::QUERIES).first().copied().filter(|_| is_path);

        let taken: Vec<usize> = name.iter().copied().chain(site).collect();
        let face = chooser.role("face", &reading.face, titles::FACES, &taken)?;
        if is_path && reading.face.is_none() && site.is_none() && face.iter().any(|&it| titles[it].plain == "host") {
            let host = titles[face[0]].shown();
            let path = titles[path].shown();
            let advice = format!("if it is the site, pass --name {host}+{path}");
            chooser.notes.push(format!("`{host}` is taken as the client; {advice}"));
        }
        let time = chooser.time(reading, &taken)?;
        let time_unit = chooser.time_unit(reading, &time);
        chooser.doubt_commas(&time);
        if reading.name.is_none() && titles[path].plain == "id" {
            chooser.notes.push("`id` is taken as the name; if it only numbers the rows, pass --name".into());
        }
        let size = only("size", chooser.role("size", &reading.size, titles::SIZES, &taken)?)?;
        let attack = only("attack", chooser.role("attack", &reading.attack, titles::ATTACKS, &taken)?)?;
        if let Some(&label) = titles::matching(&titles, titles::LABELS).first()
            && attack.is_none()
            && reading.attack.is_none()
        {
            let label = titles[label].shown();
            chooser.notes.push(format!("`{label}` is not used; if it marks attacks, pass --attack {label}"));
        }
        let operation = match &reading.operation {
            Some(chosen) => only("operation", chooser.given("operation", chosen)?)?,
            None => chooser.operation(),
        };
        let notes = chooser.notes;
        Ok(Self { titles, site, name, query, time, time_unit, face, size, attack, operation, notes })
    }

    /// Each role that has columns.
    pub fn roles(&self) -> Vec<(&'static str, Vec<usize>)> {
        let name = self.site.iter().chain(&self.name).chain(&self.query).copied().collect();
        let mut roles = vec![
            ("name", name),
            ("time", self.time.clone()),
            ("face", self.face.clone()),
            ("size", Vec::from_iter(self.size)),
            ("attack", Vec::from_iter(self.attack)),
            ("operation", Vec::from_iter(self.operation)),
        ];
        roles.retain(|(_, columns)| !columns.is_empty());
        roles
    }
}

fn only(role: &str, columns: Vec<usize>) -> Result<Option<usize>, String> {
    if columns.len() > 1 { Err(format!("--{role} takes one column")) } else { Ok(columns.first().copied()) }
}

impl Chooser<'_> {
    fn values(&self, column: usize) -> impl Iterator<Item = &[u8]> {
        let fields = self.sample.iter().filter_map(move |row| row.get(column));
        fields.map(<[u8]>::trim_ascii).filter(|field| !values::is_missing(field))
    }

    fn given(&self, role: &str, chosen: &Column) -> Result<Vec<usize>, String> {
        if let Some(whole) =
            self.titles.iter().position(|title| title.text == chosen.0 && title.text.contains(['+', ',']))
        {
            return Ok(vec![whole]);
        }
        chosen
            .parts()
            .map(|part| titles::find(self.titles, part).map_err(|cause| format!("--{role}: {cause}")))
            .collect()
    }

    fn role(
        &mut self,
        role: &str,
        chosen: &Option<Column>,
        known: &str,
        taken: &[usize],
    ) -> Result<Vec<usize>, String> {
        if let Some(chosen) = chosen {
            return self.given(role, chosen);
        }
        let mut candidates = titles::matching(self.titles, known);
        candidates.retain(|column| !taken.contains(column));
        // A column that is blank in the first rows is chosen only for want of another.
        let filled: Vec<usize> = candidates.iter().copied().filter(|&it| self.values(it).next().is_some()).collect();
        let Some(&best) = filled.first().or(candidates.first()) else { return Ok(Vec::new()) };
        let title = &self.titles[best];
        let is_twin = |&other: &usize| other != best && self.titles[other].text.eq_ignore_ascii_case(&title.text);
        if role == "name" && candidates.iter().any(is_twin) {
            return Err(format!("two columns are called `{}`; give the number of one to --name", title.plain));
        }
        let is_rival =
            |&&other: &&usize| self.titles[other].plain != "date" && !self.values(other).eq(self.values(best));
        if let Some(&rival) = filled.iter().find(is_rival) {
            let best = title.shown();
            let rival = self.titles[rival].shown();
            self.notes.push(format!("`{best}` is taken as the {role}, and not `{rival}`; --{role} chooses"));
        }
        Ok(vec![best])
    }

    /// `host` is the client in old web traces, and the site wherever another column has the client.
    fn site(&self, chosen_face: Option<&Column>) -> Option<usize> {
        let site = *titles::matching(self.titles, titles::SITES).first()?;
        let is_client = match chosen_face {
            Some(face) => self.given("face", face).is_ok_and(|columns| columns.contains(&site)),
            None => {
                let mut faces = titles::matching(self.titles, titles::FACES);
                faces.retain(|&face| face == site || self.values(face).next().is_some());
                faces == [site]
            }
        };
        (!is_client).then_some(site)
    }

    /// A time of day belongs with the date beside it.
    fn time(&mut self, reading: &Reading, taken: &[usize]) -> Result<Vec<usize>, String> {
        let mut time = self.role("time", &reading.time, titles::TIMES, taken)?;
        if let (&[clock], None) = (&time[..], &reading.time)
            && let Some(&date) = titles::matching(self.titles, "date").first()
            && date != clock
            && self.values(clock).next().is_some_and(|value| value.iter().take(3).any(|&byte| byte == b':'))
            && self.values(date).next().is_some()
        {
            time.insert(0, date);
        }
        Ok(time)
    }

    fn time_unit(&mut self, reading: &Reading, time: &[usize]) -> Duration {
        let second = Duration::from_secs(1);
        let &[column] = time else { return second };
        if let Some(unit) = reading.time_unit.map(|unit| unit.0).or(self.titles[column].time_unit) {
            return unit;
        }
        let Some(first) = self.values(column).next().and_then(values::number) else { return second };
        for (unit, word) in [(1_000_000, "milliseconds"), (1000, "microseconds"), (1, "nanoseconds")] {
            if RECENT_TIMES.contains(&(first * unit as f64 / 1e9)) {
                self.notes.push(format!("the times are taken as {word} since 1970; --time-unit chooses"));
                return Duration::from_nanos(unit);
            }
        }
        second
    }

    /// `1,500` may be one and a half, or fifteen hundred.
    fn doubt_commas(&mut self, time: &[usize]) {
        let &[column] = time else { return };
        let is_grouped = |value: &[u8]| value.len() <= 7 && value.iter().rev().nth(3) == Some(&b',');
        let (with, without): (Vec<&[u8]>, Vec<&[u8]>) = self.values(column).partition(|value| value.contains(&b','));
        if !with.is_empty() && !without.is_empty() && with.into_iter().all(is_grouped) {
            self.notes.push("a comma in a time is taken as a decimal point, and not as grouping thousands".into());
        }
    }

    /// Such a column may hold codes, or something else entirely. It counts only if it has words that we know.
    fn operation(&self) -> Option<usize> {
        titles::matching(self.titles, titles::OPERATIONS).into_iter().find(|&column| {
            let is_known = |value: &[u8]| values::is_read(value) || values::is_write(value);
            if is_among(&self.titles[column].plain, "type event") {
                self.values(column).all(is_known) && self.values(column).any(values::is_read)
            } else {
                self.values(column).any(is_known)
            }
        })
    }
}
