//! Reloads that fail, and files that the service could not read.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_failed_reload_raises_an_alarm_until_one_succeeds_and_a_pipe_blocks_none() {
    needs_root!();
    let testbed = Testbed::new("");
    let agent = &testbed.agent;
    let pipe = testbed.agent.policy_file().with_file_name("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let schema =
        "rule { id a\n for data\n checker { type hierarchical } }\ntrust-anchor { type file\n file-name pipe }";
    fs::write(pipe.with_file_name("schema"), schema).unwrap();
    for (policy, cause) in [
        ("[stor]", "unknown key"),
        ("[verification]\nanchors = ['pipe']", "it is a pipe"),
        ("[[verification.rules]]\nprefix = '/a'\nschema = 'schema'", "it is a pipe"),
    ] {
        assert!(agent.load(policy).unwrap_err().to_string().contains(cause));
        assert!(alarm(agent, "reload_failed").unwrap().contains(cause));
        agent.load("").unwrap();
        assert_eq!(alarm(agent, "reload_failed"), None);

        fs::write(agent.policy_file(), policy).unwrap();
        agent.process.signal(Signal::SIGHUP).unwrap();
        assert!(wait_for("the alarm", || Ok(alarm(agent, "reload_failed"))).unwrap().contains(cause));
    }
}

#[test]
fn doctor_reads_the_policys_files_as_the_service_would() {
    needs_root!();
    let (visible, hidden) = (tempfile::tempdir_in("/run").unwrap(), tempfile::tempdir_in("/tmp").unwrap());
    let (policy, key) = (visible.path().join("policy.toml"), visible.path().join("pushback.key"));
    let service = |key: &std::path::Path| {
        fs::write(key, "sixteen characters or more").unwrap();
        fs::write(
            &policy,
            format!("[flooding]\npolicy = 'poseidon'\nposeidon.key_file = {key:?}\n[forwarder]\nsocket = 'none'"),
        )
        .unwrap();
        let doctor = Command::new(binary())
            .args(["--instance", "none", "doctor", "--json", "--service", "--policy"])
            .arg(&policy)
            .output();
        row(&serde_json::from_slice::<Value>(&doctor.unwrap().stdout).unwrap()["findings"], "check", "service").clone()
    };
    assert_eq!(service(&key)["level"], "ok");
    assert!(service(&hidden.path().join("pushback.key"))["message"].as_str().unwrap().contains("No such file"));
    std::os::unix::fs::chown(&key, Some(65534), Some(65534)).unwrap();
    fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
    assert!(service(&key)["message"].as_str().unwrap().contains("pushback.key: cannot read it: Permission denied"));
    assert!(hidden.path().exists());
}
