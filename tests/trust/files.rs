//! Schemas, patterns and certificates as people write and save them, judged by `verify`.

use std::{process::Command, time::SystemTime};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{
    outside::{NOT_INSTALLED, installed, output},
    signatures::verify,
    support::{keys::*, offline::*, *},
};

/// The part of an nlsr.conf that matters here, with other rules.
const ROUTER_CONF: &str = r#"general { network /example ; a comment
}
security
{
  validator
  {
    rule { id "commands"
           for interest
           checker { type anything } }
    rule
    {
      id "a site's " \
         "news"
      for data
      filter { type name
               regex ^<example><news> }
      checker
      {
        type customized
        key-locator { type name
          hyper-relation {
            k-regex ^<example>(<>)<KEY><>{1,3}$
            k-expand \\1
            h-relation equal
            p-regex ^<example><news>(<>)
            p-expand \\1 } }
      }
    }
    rule { id keys
           for data
           filter { type name
                    regex <KEY><><><>$ }
           checker { type hierarchical } }
    trust-anchor { type dir
                   dir anchors }
  }
  prefix-update-validator { trust-anchor { type any } }
}
"#;

/// An anchor for /example, a key of the site /example/a, and that key's signatures on three names.
fn desk() -> (Desk, Key) {
    let desk = Desk::new();
    let root = Key::new("/example/KEY/root");
    let site = Key::new("/example/a/KEY/1");
    std::fs::create_dir(desk.0.path().join("anchors")).unwrap();
    desk.write("anchors/root.cert", root.certify(&root, 400 * DAY));
    desk.write("site.cert", root.certify(&site, DAY));
    let uris = ["/example/news/a/1", "/example/news/b/1", "/example/a/1"];
    desk.write("data.ndn", uris.map(|uri| site.sign(&name(uri), b"x")).concat());
    (desk, root)
}

#[test]
fn a_validator_is_found_in_nlsr_conf_however_that_was_saved() {
    let (desk, _) = desk();
    let shouted = ROUTER_CONF.replace("rule", "RULE").replace("type name", "Type NAME").replace(r"\\1", r"\1");
    for saved in [ROUTER_CONF.into(), utf16(ROUTER_CONF), format!("\u{feff}{}", shouted.replace('\n', "\r\n")).into()] {
        desk.write("nlsr.conf", saved);
        let results = verify(&desk, "data.ndn site.cert --schema nlsr.conf");
        assert_eq!(results, ["verified", "wrong_signer", "no_rule", "verified"]);
    }
    desk.write("other.conf", ROUTER_CONF.replace("  validator", "  first"));
    assert_eq!(verify(&desk, "site.cert --schema other.conf --schema-section security.first"), ["verified"]);
    let text = String::from_utf8(desk.run("verify data.ndn site.cert --schema nlsr.conf").stdout).unwrap();
    for expected in [
        "1. /example/news/a/1\n       verified: signed with ECDSA by /example/a/KEY/1, as the schema's rule \"a site's news\" allows",
        "2. /example/a/KEY/1/ca/v=1\n       verified: signed with ECDSA by /example/KEY/root, as the schema's rule \"keys\" allows",
        "3. /example/KEY/root/ca/v=1\n       anchor: a trust anchor; valid until 2",
        "wrong_signer: signed with ECDSA by /example/a/KEY/1, which the schema's rule \"a site's news\" does not allow",
    ] {
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn a_schemas_own_anchors_vouch_only_under_its_rule_and_the_policys_only_in_their_absence() {
    let (desk, _) = desk();
    let other = Key::new("/example/KEY/other");
    desk.write("nlsr.conf", ROUTER_CONF);
    desk.write("other.cert", other.certify(&other, 400 * DAY));
    let site = Key::new("/example/a/KEY/2");
    desk.write("second.ndn", [site.sign(&name("/example/news/a/2"), b"x"), other.certify(&site, DAY)].concat());
    let rule = "rules = [{ prefix = '/example/news', schema = 'nlsr.conf' }]";
    desk.write("policy.toml", format!("[verification]\nanchors = ['other.cert']\n{rule}"));
    let results = verify(&desk, "data.ndn second.ndn site.cert --policy policy.toml");
    assert_eq!(results[..4], ["verified", "wrong_signer", "no_certificate", "no_certificate"]);

    std::fs::remove_dir_all(desk.0.path().join("anchors")).unwrap();
    assert_eq!(verify(&desk, "second.ndn --policy policy.toml")[0], "verified");
    let warning = String::from_utf8(desk.run("policy check policy.toml").stderr).unwrap();
    assert!(
        warning.contains("nlsr.conf, line 34: trust-anchor: there is no file") && warning.contains("instead"),
        "{warning}"
    );
    desk.assert_error("verify data.ndn --schema nlsr.conf", "line 34: trust-anchor: there is no file to read in");
}

#[test]
fn what_a_validator_has_and_we_do_not_support_is_refused_by_name() {
    let (desk, _) = desk();
    let deep = "a {\n".repeat(20);
    for (old, new, expected) in [
        ("type hierarchical", "type fixed-signer", "line 33: type: unknown or unsupported value `fixed-signer`"),
        (
            "type customized",
            "type customized\nsig-type hmac-sha256",
            "sig-type: unknown or unsupported value `hmac-sha256`",
        ),
        ("type dir", "type any", "line 34: type: `any` is not supported"),
        ("h-relation equal", "h-relation equal\nh-extra 1", "line 25: h-extra: it is not supported here"),
        ("h-relation equal", "", "hyper-relation: it has no `h-relation`"),
        ("^<example><news> ", "^<example><(?!a)> ", "line 16: regex: `^<example><(?!a)>` is not a name pattern"),
        (r"k-expand \\1", r"k-expand \\2", r"line 23: k-expand: there is no group \2"),
        ("general", "#include \"other.conf\"\ngeneral", "line 1: `#include` is not supported"),
        (
            "  validator",
            "  first",
            "`schema_section` to one of the sections that have rules: \"security.first\", \"security.pre",
        ),
        ("dir anchors }", "dir anchors", "line 3: security: its `{` is never closed"),
        ("general", &"<a>".repeat(5000), "over the limit of 4096"),
        ("general", &deep, "nested more than 16 deep"),
        ("general", &";".repeat(300_000), "larger than the limit of 256.0 KiB"),
        (ROUTER_CONF, "// A schema\n#site: \"a\"/b\n", "line 2: this is the source of a Light VerSec schema"),
    ] {
        desk.write("nlsr.conf", ROUTER_CONF.replacen(old, new, 1));
        desk.assert_error("verify data.ndn --schema nlsr.conf", expected);
    }
}

#[test]
fn the_example_validator_of_ndn_cxx_is_read() {
    needs_data!();
    let (desk, root) = desk();
    desk.write("data.ndn", ["/example/testApp/a", "/example/other"].map(|uri| root.sign(&name(uri), b"x")).concat());
    let results = verify(&desk, "data.ndn --schema $DATA/certs/ndn-cxx-trust-schema.conf --anchor anchors/root.cert");
    assert_eq!(results, ["verified", "no_rule"]);
}

#[test]
fn light_versec_takes_ndnds_short_locators_and_refuses_a_user_function_by_name() {
    needs!(installed().is_some(), NOT_INSTALLED);
    let (desk, _) = desk();
    let schema = |issuer: &str| {
        format!(
            "#root: \"example\"/\"KEY\"/_/_/_\n#site: \"example\"/site/\"KEY\"/_/by/_ & {{by: {issuer}}} <= #root\n\
             #news: \"example\"/\"news\"/site/_ <= #site"
        )
    };
    let schemas = ["\"ca\"", "\"boss\"", "$is_boss()"].map(schema);
    desk.write("cases.json", json!({ "schemas": schemas, "chains": [] }).to_string());
    let mut python = Command::new(installed().unwrap().join("venv/bin/python"));
    output(python.args(["-c", include_str!("../outside/lvs.py")]).current_dir(desk.0.path()));
    let model = std::fs::read(desk.0.path().join("0.tlv")).unwrap();
    desk.write("0.base64", BASE64_STANDARD.encode(&model));
    let command = |file: &str| format!("data.ndn site.cert --anchor anchors/root.cert --schema {file}");
    for file in ["0.tlv", "0.base64"] {
        assert_eq!(verify(&desk, &command(file)), ["verified", "wrong_signer", "no_rule", "verified"]);
    }
    assert_eq!(verify(&desk, &command("1.tlv"))[0], "wrong_signer");

    desk.write("cut.tlv", &model[..model.len() - 1]);
    desk.write("later.tlv", [&[0x61, 4, 0, 2, 0, 0], &model[6..]].concat());
    for (file, expected) in [
        ("2.tlv", "the user function `$is_boss` is not supported"),
        ("cut.tlv", "cut.tlv: it is cut short"),
        ("later.tlv", "version 0x00020000 of Light VerSec is not supported"),
    ] {
        desk.assert_error(&format!("verify {}", command(file)), expected);
    }
}

#[test]
fn patterns_tie_a_signer_to_the_name_and_their_faults_are_named() {
    let (desk, _) = desk();
    let policy = |pattern: &str| {
        let rule = "[[verification.rules]]\nprefix = '/'\n[[verification.rules.patterns]]";
        desk.write("policy.toml", format!("[verification]\nanchors = ['anchors/root.cert']\n{rule}\n{pattern}"));
    };
    policy(
        r"data = '^<example><news>(<>)'
             signers = ['^<example>\1<KEY><>$']",
    );
    assert_eq!(
        verify(&desk, "data.ndn site.cert --policy policy.toml"),
        ["verified", "wrong_signer", "verified", "verified"]
    );
    // A pattern for Data gives no say on certificates, and one for certificates none on Data.
    policy("data = '^<example>'\nsigners = ['^<example><a><KEY>']");
    assert_eq!(verify(&desk, "data.ndn site.cert --policy policy.toml"), ["verified"; 4]);
    policy("certificate = '^<example>'\nsigners = ['^<nobody>']");
    let results = verify(&desk, "data.ndn site.cert --policy policy.toml");
    assert_eq!(results, ["wrong_signer", "wrong_signer", "foreign_certificate", "wrong_signer"]);

    // One that only allows a digest leaves a key to the later ones.
    policy("data = '<a>'\ndigest = true\n[[verification.rules.patterns]]\ndata = '<a>'\nsigners = ['^<nobody>']");
    assert_eq!(verify(&desk, "data.ndn site.cert --policy policy.toml")[2], "wrong_signer");

    let many = format!("data = '^<a>'\nsigners = [{}]", "'<a{400}>',".repeat(4096));
    for (pattern, expected) in [
        (&*many, "its patterns have 4097 components besides `<>`, over the limit of 4096"),
        ("data = '/example'", "line 6: verification.rules[0].patterns[0].data: `/example` is not a name pattern"),
        ("data = '^<a>'\nsigners = ['^\\1']", r"pattern 1 for /: there is no group \1 in `^<a>`"),
        ("signers = ['^<a>']", "it needs either `data` or `certificate`"),
        ("data = '^<a>'", "it needs `signers`, or `digest = true`"),
        ("certificate = '^<a>'\ndigest = true", "would vouch for anyone"),
    ] {
        policy(pattern);
        desk.assert_error("policy check policy.toml", expected);
    }
}

#[test]
fn a_changed_byte_is_a_bad_signature_whichever_of_a_keys_certificates_is_named() {
    let (desk, mut root) = desk();
    let key = Key::new("/example/b/KEY/1").naming_its_certificate();
    desk.write("forged.ndn", tampered(&key.sign(&name("/example/b/1"), b"x")));
    desk.write("named.cert", root.certify(&key, DAY));
    root.issuer_id = "renewed";
    desk.write("renewed.cert", root.certify(&key, DAY));
    for certificates in ["named.cert renewed.cert", "renewed.cert named.cert"] {
        let results = verify(&desk, &format!("forged.ndn {certificates} --anchor anchors/root.cert"));
        assert_eq!(results[0], "bad_signature");
    }
}

#[test]
fn ndnds_pem_is_read_and_its_private_key_refused() {
    let (desk, root) = desk();
    let pem = |kind: &str, wire: &[u8]| {
        let headers =
            "Name: /example/KEY/root/NA/v=1\nSigType: ECDSA\nValidity: 2025-01-29 04:30:01 +0000 UTC - 2028-02-29";
        format!("-----BEGIN NDN {kind}-----\n{headers}\n\n{}\n-----END NDN {kind}-----\n", BASE64_STANDARD.encode(wire))
    };
    let site = std::fs::read(desk.0.path().join("site.cert")).unwrap();
    let anchor = root.certify(&root, DAY);
    desk.write("both.pem", (pem("CERT", &site) + &pem("CERT", &anchor)).replace('\n', "\r\n"));
    assert_eq!(verify(&desk, "both.pem --anchor anchors/root.cert"), ["verified"; 2]);
    desk.write("key.pem", pem("KEY", &anchor));
    desk.assert_error("verify data.ndn --anchor key.pem", "key.pem, line 1: this is a private key");
}

#[test]
fn an_anchor_is_warned_of_from_30_days_before_it_expires() {
    let (desk, root) = desk();
    desk.write("policy.toml", "[verification]\nanchors = ['root.cert']");
    for (days, is_warned_of) in [(31, false), (29, true)] {
        desk.write("root.cert", root.certify(&root, days * DAY));
        let warning = String::from_utf8(desk.run("policy check policy.toml").stderr).unwrap();
        assert_eq!(
            warning.contains("/example/KEY/root/ca/v=1 expires at") && warning.contains("29.0 days"),
            is_warned_of
        );
        assert_eq!(warning.is_empty(), !is_warned_of);
    }
    let later = humantime::format_rfc3339_seconds(SystemTime::now() + 2 * DAY);
    let output = desk.run(&format!("verify data.ndn site.cert --policy policy.toml --at {later} --json"));
    let chain = &serde_json::from_slice::<Value>(&output.stdout).unwrap()["packets"][2]["chain"];
    assert_eq!(
        [&chain[0]["result"], &chain[1]["result"], &chain[2]],
        [&json!("unproven"), &json!("expired_certificate"), &Value::Null]
    );
}
