//! The titles that programs give their columns.

use std::time::Duration;

use ndn_xdp_core::text::excerpt;

/// In each list of titles the first that is present wins; in a HAR file, `time` is how long a request took.
/// They are in the form that [`Title::new`] gives.
pub const NAMES: &str = "name interestname contentname url uri requesturl requesturi clientrequesturi key path object \
    objectid objid content contentid interest resource item request csuristem csuri urloriginal urlpath requestpath \
    clientrequestpath ndnname cachekey lbn lba blockid id";
pub const TIMES: &str = "starteddatetime time timestamp ts t seconds datetime clocktime timeiso8601 timelocal msec frametimeepoch \
    frametimerelative frametime edgestarttimestamp arrivaltime date";
pub const FACES: &str = "face faceid client clientid clientip user userid consumer source src srcip remoteaddr ip \
    remoteip remotehost sourceip clientaddr cip ipsrc ethsrc host peer";
pub const SIZES: &str = "size bytes objectsize objsize contentlength length len valuesize datasize bodybytessent \
    bytessent responsesize responsebytes edgeresponsebytes bodysize scbytes";
pub const ATTACKS: &str = "attack isattack attacker malicious ismalicious isattacker";
pub const OPERATIONS: &str = "operation op optype method requestmethod httpmethod clientrequestmethod csmethod verb \
    command cmd packettype type event";

/// Of [`NAMES`], those that may lack the site, and those that lack the query too.
pub const PATHS: &str = "url uri requesturl requesturi clientrequesturi request csuri urloriginal path csuristem \
    urlpath requestpath clientrequestpath";
pub const SITES: &str = "vhost httphost site domain urldomain authority clientrequesthost cshost servername host";
pub const QUERIES: &str = "query querystring args csuriquery urlquery";
/// Titles that may or may not mark attacks.
pub const LABELS: &str = "label class target anomaly isanomaly groundtruth category";

/// JSON objects whose keys mean what they would at the top.
const ENVELOPES: &str = "request req response res http httprequest content interest source";
const TIME_UNITS: [(&str, Duration); 4] = [
    ("s sec secs seconds", Duration::from_secs(1)),
    ("ms millis milliseconds", Duration::from_millis(1)),
    ("us micros microseconds", Duration::from_micros(1)),
    ("ns nanos nanoseconds", Duration::from_nanos(1)),
];

pub fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

pub struct Title {
    pub text: String,
    /// In lower case, without separators, envelopes or unit: `Time (ms)` gives `time`.
    pub plain: String,
    pub time_unit: Option<Duration>,
}

impl Title {
    pub fn new(text: &str) -> Self {
        let mut inner = text;
        while let Some((envelope, rest)) = inner.split_once('.')
            && is_among(&words(envelope).concat(), ENVELOPES)
        {
            inner = rest;
        }
        let mut words = words(inner);
        let last = words.last().filter(|_| words.len() > 1).cloned().unwrap_or_default();
        let time_unit = TIME_UNITS.iter().find(|unit| is_among(&last, unit.0)).map(|unit| unit.1);
        let has_size_unit = is_among(&last, "b byte bytes") && is_among(&words[..words.len() - 1].concat(), SIZES);
        if time_unit.is_some() || has_size_unit {
            words.pop();
        }
        Self { text: text.into(), plain: words.concat(), time_unit }
    }

    /// Whether the user means this title by `word`.
    pub fn answers_to(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word) || !self.plain.is_empty() && self.plain == words(word).concat()
    }

    pub fn shown(&self) -> String {
        excerpt(&self.text)
    }
}

/// A slash is no separator, or the key `/name` would be a title.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::<String>::new();
    let mut previous = ' ';
    let is_separator = |c: char| c.is_whitespace() || "_-.()（）[]#\"@$".contains(c);
    for c in text.chars().take(200) {
        if !is_separator(c) {
            if is_separator(previous) || previous.is_lowercase() && c.is_uppercase() {
                words.push(String::new());
            }
            let word = words.last_mut().expect("the first letter starts a word");
            word.extend(if c == 'µ' { 'u' } else { c }.to_lowercase());
        }
        previous = c;
    }
    words
}

/// The columns that have one of the titles in `list`, best first.
pub fn matching(titles: &[Title], list: &str) -> Vec<usize> {
    let mut found: Vec<(usize, usize, usize)> = Vec::new();
    for (column, title) in titles.iter().enumerate() {
        if let Some(rank) = list.split(' ').position(|known| known == title.plain) {
            found.push((rank, title.text.matches('.').count(), column));
        }
    }
    found.sort_unstable();
    found.into_iter().map(|(_, _, column)| column).collect()
}

/// The column that the user means by a title or a number.
pub fn find(titles: &[Title], word: &str) -> Result<usize, String> {
    let by_number = word.parse::<usize>().ok().filter(|number| (1..=titles.len()).contains(number));
    let exact = || titles.iter().position(|title| title.text == word);
    let alike = || titles.iter().position(|title| title.answers_to(word));
    by_number.map(|number| number - 1).or_else(exact).or_else(alike).ok_or_else(|| {
        let known: Vec<String> = titles.iter().take(40).map(Title::shown).collect();
        format!("there is no column `{}`; it has {}", excerpt(word), known.join(", "))
    })
}
