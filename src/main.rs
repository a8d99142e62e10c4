//! The `minview` command.

fn main() {}
