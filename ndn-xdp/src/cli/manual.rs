//! The man page and the shell completions, made from the commands' own help.

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use super::output::Output;

fn print(text: Vec<u8>) -> Result<()> {
    Output { json: false }.print(&(), |()| String::from_utf8_lossy(&text).into_owned())
}

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "ndn-xdp", &mut script);
    // For bash, clap_complete spells the hyphen in our name in two ways, and then no subcommand matches.
    print(String::from_utf8(script)?.replace("ndn__subcmd__xdp", "ndn__xdp").into_bytes())
}

/// One page, with a section for each command.
pub fn page(command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    let mut page = Vec::new();
    command.build();
    let man = Man::new(command.clone()).section("8");
    let parts =
        [Man::render_title, Man::render_name_section, Man::render_synopsis_section, Man::render_options_section];
    parts.iter().try_for_each(|part| part(&man, &mut page))?;
    describe_commands(&command, &mut page);
    page.extend(include_bytes!("../../packaging/manual-end.roff"));
    print(page)
}

fn describe_commands(parent: &Command, page: &mut Vec<u8>) {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let title = command.get_bin_name().unwrap_or_default().to_uppercase();
        let help = command.clone().render_help().to_string().replace('\\', "\\e").replace('\n', "\n\\&");
        page.extend(format!(".SH \"{title}\"\n.nf\n\\&{help}\n.fi\n").bytes());
        describe_commands(command, page);
    }
}
