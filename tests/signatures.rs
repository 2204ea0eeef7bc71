//! Other people's signatures and certificates, judged by `ndn-xdp verify` and by a live agent.

use std::{fs, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use ndn_xdp_common::wire::data::Data;

use crate::{
    outside::{NOT_INSTALLED, installed, output},
    support::{offline::*, *},
};

const POLICY: &str = "[verification]
anchors = ['root.cert']
certificates = ['rsa.cert', 'p256.cert', 'p384.cert', 'p521.cert', 'ed25519.cert', 'studio.cert']
rules = [{ prefix = '/shared', hmac_key_file = 'hmac.key' }, { prefix = '/video', signers = ['/py/studio'] },
  { prefix = '/video/news', signers = ['/video/editor'] }]";
const GENUINE: [&str; 8] = ["rsa", "p256", "p384", "p521", "ed25519", "hmac", "digest", "listed"];

fn signed_by_python() -> Desk {
    let desk = Desk::with("policy.toml", POLICY);
    let python = installed().unwrap().join("venv/bin/python");
    output(Command::new(python).args(["-c", include_str!("outside/signers.py")]).current_dir(desk.0.path()));
    desk
}

/// The result for each packet. The exit status must agree with them.
pub fn verify(desk: &Desk, arguments: &str) -> Vec<String> {
    let output = desk.run(&format!("verify {arguments} --json"));
    let report: serde_json::Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let results: Vec<String> =
        report["packets"].as_array().unwrap().iter().map(|packet| packet["result"].as_str().unwrap().into()).collect();
    assert_eq!(output.status.success(), results.iter().all(|result| result == "verified"));
    results
}

/// Checks that `packet` verifies, and that it does not with any one signed byte changed.
pub fn assert_only_the_original_verifies(desk: &Desk, packet: &[u8], trust: &str) {
    let signed = Data::parse(packet).unwrap().signed;
    let mut all = packet.to_vec();
    for at in signed.at..signed.end() {
        all.extend(packet.iter().enumerate().map(|(index, byte)| byte ^ u8::from(index == at) << (at % 8)));
    }
    desk.write("changed.ndn", all);
    let results = verify(desk, &format!("changed.ndn {trust}"));
    assert_eq!((results.len(), results.iter().rposition(|result| result == "verified")), (signed.len + 1, Some(0)));
}

#[test]
fn each_python_ndn_signer_verifies_and_no_changed_byte_does() {
    needs!(installed().is_some(), NOT_INSTALLED);
    let desk = signed_by_python();
    for file in GENUINE {
        let packet = fs::read(desk.0.path().join(format!("{file}.ndn"))).unwrap();
        assert_only_the_original_verifies(&desk, &packet, "--policy policy.toml");
    }
}

#[test]
fn only_a_whole_valid_chain_from_a_permitted_signer_counts() {
    needs!(installed().is_some(), NOT_INSTALLED);
    let desk = signed_by_python();
    for (files, expected) in [
        ("deep.ndn deep1.cert deep2.cert deep3.cert", "verified"),
        ("deep.ndn deep1.cert deep3.cert", "no_certificate"),
        ("wrong-hmac.ndn", "bad_signature"),
        ("wrong-key.ndn", "bad_signature"),
        ("sibling.ndn", "wrong_signer"),
        ("unlisted.ndn", "wrong_signer"),
        ("as-digest.ndn", "downgraded"),
        ("as-null.ndn", "downgraded"),
        ("as-hmac.ndn", "downgraded"),
        ("expired.ndn expired.cert", "expired_certificate"),
        ("early.ndn early.cert", "expired_certificate"),
        ("p256.ndn --at 2200-01-01T00:00:00", "expired_certificate"),
        ("self-signed.ndn self-signed.cert", "foreign_certificate"),
        ("foreign.ndn foreign.cert", "foreign_certificate"),
        ("upward.ndn upward.cert", "foreign_certificate"),
        ("loop.ndn loop1.cert loop2.cert", "foreign_certificate"),
        ("elsewhere.ndn", "unverifiable"),
        ("reissued.ndn reissued.cert", "verified"),
        ("usurper.ndn usurper.cert", "foreign_certificate"),
    ] {
        assert_eq!(verify(&desk, &format!("{files} --policy policy.toml"))[0], expected, "{files}");
    }
    desk.write("short.toml", format!("{POLICY}\nmax_chain = 2"));
    let results = verify(&desk, "deep.ndn deep1.cert deep2.cert deep3.cert --policy short.toml");
    assert_eq!(results, ["chain_too_long", "verified", "verified", "verified"]);
}

#[test]
fn the_agent_serves_what_each_signer_signed_and_nothing_else() {
    needs_root!();
    needs!(installed().is_some(), NOT_INSTALLED);
    let desk = signed_by_python();
    let testbed = Testbed::new("");
    output(testbed.agent.command("policy load").arg(desk.0.path().join("policy.toml")));
    let is_served = |file: &str| {
        let packet = fs::read(desk.0.path().join(format!("{file}.ndn"))).unwrap();
        testbed.forward(&packet);
        testbed.await_checks();
        testbed.ask(&interest(Data::parse(&packet).unwrap().name())) == Some(packet)
    };
    let forged = ["wrong-hmac", "wrong-key", "sibling", "unlisted", "as-digest", "as-null", "as-hmac"];
    assert_eq!(forged.map(is_served), [false; 7]);
    assert_eq!(GENUINE.map(is_served), [true; 8]);
}

#[test]
fn the_testbed_roots_load_and_are_valid_in_their_time() {
    needs_data!();
    let roots =
        ["2204", "x2", "x3"].map(|root| shared_data().join(format!("certs/ndn-testbed-root.ndncert.{root}.base64")));
    let desk = Desk::with("policy.toml", format!("[verification]\nanchors = {roots:?}"));
    let checked = desk.run("policy check policy.toml");
    let warnings = String::from_utf8(checked.stderr).unwrap();
    assert!(checked.status.success() && warnings.contains("to 2020-12-31T23:59:59Z"), "{warnings}");

    for (root, year) in roots.iter().zip([2025, 2019, 2022]) {
        let wire = BASE64_STANDARD.decode(fs::read_to_string(root).unwrap().replace('\n', "")).unwrap();
        let trust = |year| format!("--anchor {} --at {year}-06-01T00:00:00", root.display());
        assert_only_the_original_verifies(&desk, &wire, &trust(year));
        assert_eq!(verify(&desk, &format!("{} {}", root.display(), trust(2027))), ["expired_certificate"]);
    }
}

#[test]
fn certificates_read_alike_however_they_were_saved_and_faults_are_named() {
    let root = keys::Key::new("/example/KEY/1");
    let wire = root.certify(&root, keys::DAY);
    let other = keys::Key::new("/other/KEY/1");
    let desk = Desk::with("data.ndn", root.sign(&name("/example/a"), b"x"));
    let lines: Vec<String> = wire.chunks(48).map(|chunk| BASE64_STANDARD.encode(chunk)).collect();
    let text = lines.join("\n");
    let armoured = format!(
        "\u{feff}# the root\r\n-----BEGIN CERTIFICATE-----\r\n{}\r\n\r\n-----END CERTIFICATE-----",
        lines.join("\r\n")
    );
    let both = [other.certify(&other, keys::DAY), wire.clone()].concat();
    for saved in [
        wire.clone(),
        text.clone().into(),
        utf16(&text),
        utf16(&armoured),
        armoured.into(),
        both,
        [&wire[..], b"\r\n"].concat(),
    ] {
        desk.write("root.cert", saved);
        assert_eq!(verify(&desk, "data.ndn --anchor root.cert"), ["verified"]);
    }
    for (saved, expected) in [
        (wire[..100].to_vec(), "root.cert: at byte 0 of its content, a packet is cut short"),
        (lines[..2].join("\n").into(), "a packet is cut short"),
        (
            format!("{text}\nnot base64!").into(),
            &*format!("root.cert, line {}: expected base64, found ` `", lines.len() + 1),
        ),
        (Vec::new(), "root.cert: it is empty"),
        (data(&name("/example/a"), 0, b"x"), "/example/a is not a certificate that we can use: its name is not"),
        (element(128, &wire), "an exported private key"),
        (vec![b'A'; 300_000], "larger than the limit of 256.0 KiB"),
    ] {
        desk.write("root.cert", saved);
        desk.assert_error("verify data.ndn --anchor root.cert", expected);
    }
    desk.write("hex.key", "0f".repeat(32));
    for (policy, expected) in [
        ("[verification]\nanchors = ['absent.cert']", "absent.cert: cannot read it"),
        (
            "[[verification.rules]]\nprefix = '/a'\nhmac_key_file = 'hex.key'",
            "hex.key: expected base64, but this looks like hex",
        ),
        ("\n[[verification.rules]]\nprefix = '/a'", "line 2: verification.rules: the rule for /a needs `anchors`"),
        ("[[verification.rules]]\nsigners = ['/a']", "rule 1 has no `prefix`"),
        ("[forwarder]\nkey_file = 'k'", "line 2: forwarder.key_file: it needs its `certificate`"),
    ] {
        desk.write("policy.toml", policy);
        desk.assert_error("policy check policy.toml", expected);
    }
}
