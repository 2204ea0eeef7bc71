//! Our verdicts beside python-ndn's and ndn-cxx's, on seeded schemas, names and chains.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{
    outside::{NOT_INSTALLED, installed, output},
    signatures::verify,
    support::{keys::*, offline::Desk, *},
};

const WORDS: [&str; 4] = ["a", "b", "c", "v=1"];

/// Keys under /a, each certified by an earlier one, and packets that they have signed.
struct World {
    desk: Desk,
    /// For each packet its name, and those of its certificates up to the anchor's.
    chains: Vec<Vec<String>>,
    random: StdRng,
}

impl World {
    /// A schema of ndn-cxx can also allow digests, and locators that have only a key's name.
    fn new(is_for_ndn_cxx: bool) -> Self {
        let seed = std::env::var("NDN_XDP_SEED").map_or(1, |seed| seed.parse().unwrap());
        let mut world = Self { desk: Desk::new(), chains: Vec::new(), random: StdRng::seed_from_u64(seed) };
        let root = Key::new("/a/KEY/0").naming_its_certificate();
        world.desk.write("root.cert", BASE64_STANDARD.encode(root.certify(&root, 400 * DAY)) + "\n");
        let mut keys = vec![(vec![root.locator.clone()], root)];
        let mut certificates = Vec::new();
        for number in 1..80 {
            let key = Key::new(&format!("{}/KEY/{number}", world.name(2)));
            let chain = vec![format!("{}/ca/v=1", key.name)];
            let key = if is_for_ndn_cxx && world.chance(0.5) { key } else { key.naming_its_certificate() };
            let shallow: Vec<_> = keys.iter().filter(|key| key.0.len() <= 3).collect();
            let issuer = if world.chance(0.6) { &keys[0] } else { shallow.choose(&mut world.random).unwrap() };
            certificates.extend(issuer.1.certify(&key, DAY));
            keys.push(([chain, issuer.0.clone()].concat(), key));
        }
        let mut packets = Vec::new();
        for _ in 0..300 {
            let uri = world.name(3);
            let (chain, key) = keys.choose(&mut world.random).unwrap();
            let is_digest = is_for_ndn_cxx && world.chance(0.15);
            let packet = if is_digest { data(&name(&uri), HOUR, b"x") } else { key.sign(&name(&uri), b"x") };
            packets.extend(if is_for_ndn_cxx && world.chance(0.05) { tampered(&packet) } else { packet });
            world.chains.push([&[uri], &chain[..]].concat());
        }
        world.desk.write("certificates", certificates);
        world.desk.write("packets", packets);
        world
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.random).unwrap().to_string()
    }

    fn several(&mut self, most: usize, make: impl Fn(&mut Self) -> String) -> Vec<String> {
        (0..self.random.random_range(1..=most)).map(|_| make(self)).collect()
    }

    fn name(&mut self, most: usize) -> String {
        format!("/a/{}", self.several(most, |world| world.pick(&WORDS)).join("/"))
    }

    /// Compares our verdicts by a schema with the peer's, and gives how many packets both accept.
    fn compare(&self, schema_file: &str, source: &str, theirs: &[bool]) -> usize {
        let ours = verify(&self.desk, &format!("packets certificates --schema {schema_file} --anchor root.cert"));
        assert_eq!(theirs.len(), self.chains.len());
        for ((ours, &theirs), chain) in ours.iter().zip(theirs).zip(&self.chains) {
            assert_eq!(ours == "verified", theirs, "we say {ours} of {chain:?} by\n{source}");
        }
        theirs.iter().filter(|&&is_accepted| is_accepted).count()
    }

    fn lvs_rule(&mut self, most: usize, ending: &str, signers: &[&str]) -> String {
        let parts = self.several(most, |world| world.pick(&["\"a\"", "\"b\"", "x", "x", "y", "y", "_", "_"]));
        let constraint = |world: &mut Self, pattern: &str| {
            let other = if pattern == "x" { "y" } else { "x" };
            let options =
                ["\"a\"", "\"b\"|\"c\"", other, &format!("$eq({other})|\"c\""), "$eq_type(\"v=0\")", "$eq_type(\"a\")"];
            format!("{{{pattern}: {}}}", world.pick(&options))
        };
        let named = parts.iter().rfind(|part| matches!(part.as_str(), "x" | "y")).filter(|_| self.chance(0.4));
        let constraints =
            named.map(|pattern| format!("& {}", self.several(2, |it| constraint(it, pattern)).join(" | ")));
        let signers = self.several(3, |world| world.pick(signers)).join(" | ");
        format!("\"a\"/{}{ending} {} <= {signers}", parts.join("/"), constraints.unwrap_or_default())
    }

    fn lvs_schema(&mut self) -> String {
        let mut schema = "#KEY: \"KEY\"/_/_/_\n#root: \"a\"/#KEY\n#both: \"z\"/x/y\n".to_owned();
        let keys = ["#root", "#k1", "#k2", "#k3"];
        for number in 1..keys.len() {
            schema += &format!("{}: {}\n", keys[number], self.lvs_rule(2, "/#KEY", &keys[..number]));
        }
        for number in 0..5 {
            schema += &format!("#d{number}: {}\n", self.lvs_rule(3, "", &keys));
        }
        schema
    }

    fn regex_items(&mut self, most: usize) -> String {
        let item = |world: &mut Self| {
            let atoms = ["<>", "<>", "<>", "<a>", "<b>", "[<a><c>]", "[^<KEY><b>]", "<v=.*>", "<[a-b]|KEY>", "(<a><>)"];
            world.pick(&atoms) + &world.pick(&["", "", "*", "*", "+", "?", "{1,2}", "{,2}", "{2,}", "{2}"])
        };
        self.several(most, item).concat()
    }

    /// Its first group is never optional.
    fn regex(&mut self, ending: &str) -> String {
        let [start, end] = ["^", "$"].map(|anchor| self.pick(&[anchor, anchor, ""]));
        format!(
            "{start}{}({}){}{ending}{end}",
            self.pick(&["", "<a>", "<>?"]),
            self.regex_items(2),
            self.regex_items(1)
        )
    }

    fn name_test(&mut self, ending: &str) -> String {
        if self.chance(0.6) {
            return format!("type name\nregex {}\n", self.regex(ending));
        }
        format!("type name\nname {}\nrelation {}\n", self.pick(&["/a", "/a/a", "/a/b", "a/c"]), self.relation())
    }

    fn relation(&mut self) -> String {
        self.pick(&["equal", "is-prefix-of", "is-prefix-of", "is-strict-prefix-of"])
    }

    fn checker(&mut self) -> String {
        let signature = self.pick(&["", "", "sig-type ecdsa-sha256", "sig-type ECDSA-SHA256", "sig-type rsa-sha256"]);
        let locator = match self.random.random_range(0..8) {
            0 => return "checker\n{\ntype customized\nsig-type sha256\n}\n".into(),
            1 => return format!("checker\n{{\ntype hierarchical\n{signature}\n}}\n"),
            2 | 3 => self.name_test("<KEY><>{1,3}"),
            _ => {
                let [key, packet] = ["<KEY><>{1,3}", ""].map(|ending| self.regex(ending));
                let [from_key, from_packet] = [(); 2].map(|()| self.pick(&[r"\\1", r"\\1", r"\\1\\1", r"<a>\\1"]));
                format!(
                    "type name\nhyper-relation\n{{\nk-regex {key}\nk-expand {from_key}\nh-relation {}\n\
                     p-regex \"{packet}\" ; in quotes\np-expand {from_packet}\n}}\n",
                    self.relation()
                )
            }
        };
        format!("checker\n{{\ntype customized\n{signature}\nkey-locator {{\n{locator}}}\n}}\n")
    }

    fn validator_config(&mut self) -> String {
        let rule =
            |filters: String, checkers: String| format!("rule\n{{\nid \"a rule\"\nfor data\n{filters}{checkers}}}\n");
        let filter = |test: String| format!("filter\n{{\n{test}}}\n");
        let by_root = "checker\n{\ntype customized\nkey-locator\n{\ntype name\nname /a\nrelation equal\n}\n}\n";
        let for_certificates = rule(filter("type name\nregex <KEY><>{3}$\n".into()), self.checker() + by_root);
        let for_data = self.several(4, |world| {
            let filters = world.several(2, |world| filter(world.name_test(""))).concat();
            rule(if world.chance(0.8) { filters } else { String::new() }, world.several(3, Self::checker).concat())
        });
        for_certificates + &for_data.concat() + "trust-anchor\n{\ntype file\nfile-name \"root.cert\"\n}\n"
    }
}

/// Verdicts that were nearly all alike would show little.
fn assert_mixed(peer: &str, accepted: usize, total: usize) {
    say(&format!("{peer} agrees on {total} verdicts, of which {accepted} accept"));
    assert!(total >= 6000 && accepted > total / 50 && accepted < total / 2);
}

#[test]
fn light_versec_verdicts_equal_python_ndns() {
    needs!(installed().is_some(), NOT_INSTALLED);
    turns::take(turns::Kind::Background);
    let mut world = World::new(false);
    let schemas: Vec<String> = (0..50).map(|_| world.lvs_schema()).collect();
    world.desk.write("cases.json", json!({ "schemas": schemas, "chains": world.chains }).to_string());
    let mut python = in_background(installed().unwrap().join("venv/bin/python"));
    let printed = output(python.args(["-c", include_str!("../outside/lvs.py")]).current_dir(world.desk.0.path()));
    let (mut accepted, mut total) = (0, 0);
    for (number, theirs) in serde_json::from_str::<Vec<Option<Vec<bool>>>>(&printed).unwrap().iter().enumerate() {
        if let Some(theirs) = theirs {
            accepted += world.compare(&format!("{number}.tlv"), &schemas[number], theirs);
            total += theirs.len();
        }
    }
    assert_mixed("python-ndn", accepted, total);
}

/// The program that asks ndn-cxx's validator, if that library is installed. It is compiled once.
fn ndn_cxx_driver() -> Option<PathBuf> {
    let ask = |options: &[&str]| {
        let answer = Command::new("pkg-config").args(options).arg("libndn-cxx").output().ok()?;
        answer.status.success().then(|| String::from_utf8(answer.stdout).unwrap())
    };
    let flags = ask(&["--cflags", "--libs"])?;
    let source = include_str!("../outside/validate.cpp");
    let stamp = hex::encode(Sha256::digest([source, &flags, &ask(&["--modversion"])?].concat()));
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("validate-{}", &stamp[..16]));
    if !program.exists() {
        let desk = Desk::with("validate.cpp", source);
        let mut compiler = in_background("c++");
        compiler.current_dir(desk.0.path()).args(["-std=c++17", "validate.cpp", "-o"]).arg(&program);
        output(compiler.args(flags.split_whitespace()));
    }
    Some(program)
}

#[test]
fn validator_verdicts_equal_ndn_cxxs() {
    turns::take(turns::Kind::Background);
    let Some(driver) = ndn_cxx_driver() else { return announce_skip("pkg-config does not find ndn-cxx") };
    let mut world = World::new(true);
    let configs: Vec<String> = (0..50).map(|_| world.validator_config()).collect();
    let files: Vec<String> = (0..configs.len()).map(|number| format!("{number}.conf")).collect();
    files.iter().zip(&configs).for_each(|(file, config)| world.desk.write(file, config));
    let mut driver = in_background(driver);
    let printed = output(driver.current_dir(world.desk.0.path()).args(["certificates", "packets"]).args(&files));
    let verdicts: Vec<Vec<bool>> = printed.lines().map(|line| line.chars().map(|it| it == '1').collect()).collect();
    let accepted =
        files.iter().zip(&configs).zip(&verdicts).map(|((file, it), theirs)| world.compare(file, it, theirs));
    assert_mixed("ndn-cxx", accepted.sum(), verdicts.concat().len());
}
