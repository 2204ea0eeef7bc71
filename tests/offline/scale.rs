//! Inputs at the stated limits, in 2 GiB of address space.

use std::process::{Command, Output};

use crate::support::{offline::*, *};

fn run_in_2_gib(desk: &Desk, arguments: &str) -> Output {
    let mut shell: Command = in_background("sh");
    shell.arg("-c").arg(format!("ulimit -v 2097152; \"$0\" {arguments}")).arg(binary());
    shell.current_dir(desk.0.path()).output().unwrap()
}

#[test]
fn ten_thousand_routers_fit() {
    let desk = Desk::with("s.toml", "duration = 1\nattack_start = 0\nrate = 20\nattacks = ['none']");
    for flags in ["--topology line:10000", "--topology tree:9999x2 --set capacity=10 --set rate=20000"] {
        let output = run_in_2_gib(&desk, &format!("sim s.toml {flags}"));
        assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn verify_holds_no_more_than_its_files() {
    // Each of these took over a hundred bytes while it waited for the others.
    let desk = Desk::with("empty.ndn", [6, 0].repeat(20_000_000));
    let output = run_in_2_gib(&desk, "verify empty.ndn > /dev/null");
    assert!(String::from_utf8_lossy(&output.stderr).contains("20000000 of 20000000 packets did not verify"));
}

#[test]
fn no_error_echoes_a_long_input() {
    let desk = Desk::with("s.toml", "");
    let long = "x".repeat(900_000);
    for (command, contents) in [
        ("sim s.toml --topology", format!("router\na\nlink\na {long}\n")),
        ("sim s.toml --topology", format!("a b 1{long}\n")),
        ("sim s.toml --topology", format!("graph [ {long} ]")),
        ("sim", format!("topology = '{long}'")),
        ("sim", format!("alpha = '{long}'")),
        ("policy check", format!("admission.never = ['{long}']")),
        ("policy check", format!("{long} = 1")),
        ("replay", format!("time,name\n{long},/a\n")),
        ("replay", format!("{long} 1\n{long} 2\n")),
    ] {
        desk.write("bad", contents);
        let output = desk.run(&format!("{command} bad"));
        assert!(output.status.code() == Some(1) && output.stderr.len() < 2000, "{command}: {}", output.stderr.len());
    }
}
