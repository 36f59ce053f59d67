use cache_server::commands::table::COMMANDS;

#[test]
fn the_protocol_page_lists_exactly_the_command_table() {
    let rows: String =
        COMMANDS.iter().map(|it| format!("| `{}` | {} |\n", it.name.to_uppercase(), it.summary)).collect();
    let page = include_str!("../../docs/protocol.md");
    assert!(page.contains(&format!("|---|---|\n{rows}\n")), "docs/protocol.md should list:\n{rows}");
}
