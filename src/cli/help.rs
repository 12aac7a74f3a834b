//! Groups the commands in `--help` by who needs them. clap has no headings for commands, so this writes the template.

use std::fmt::Write;

use clap::Command;

const GROUPS: [(&str, &[&str]); 4] = [
    ("If you publish a repository", &["check", "publish", "gc"]),
    ("If you install from one", &["verify", "client", "log", "evidence"]),
    (
        "If you run an auditor",
        &["run", "audit", "status", "changes", "incidents", "notify", "key", "config", "backup", "restore"],
    ),
    ("Other commands", &["demo", "completions", "man"]),
];

pub fn grouped(program: Command) -> Command {
    let heading = *program.get_styles().get_header();
    let name = *program.get_styles().get_literal();
    let mut text = String::new();
    for (title, members) in GROUPS {
        _ = writeln!(text, "{heading}{title}:{heading:#}");
        for command in members.iter().filter_map(|member| program.find_subcommand(member)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            _ = writeln!(text, "  {name}{:12}{name:#} {about}", command.get_name());
        }
        text.push('\n');
    }
    program.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{text}{heading}Options:{heading:#}\n{{options}}{{after-help}}"
    ))
}
