//! A cluster file with a mistake in it, as each program meets it.

use crate::support::{BUCKETLINE, Sandbox, finish};

#[test]
fn a_mistake_gets_one_line_that_points_at_it() {
    let sandbox = Sandbox::new();
    sandbox.bucketline("init --dir . --peers 3").exits(0);
    // Should a mistake be missed, the member still cannot start.
    std::fs::remove_dir_all(sandbox.path("keys")).unwrap();
    let good = sandbox.read("cluster.toml");
    let keys: Vec<_> = good.lines().filter(|line| line.starts_with("public-key")).collect();
    let last_entry = &good[good.rfind("[[peer]]").unwrap()..];
    for (old, new, cause) in [
        ("liars = 0", "lairs = 0", "did you mean `liars`"),
        ("faults = 0", "faults = 3", "nobody honest"),
        ("faults = 0", "faults = ", "not TOML"),
        ("id = 3", "id = 4", "must be 1 to 3"),
        ("id = 3", "id = 2", "duplicate id"),
        (":7403", ":7402", "duplicate address"),
        (keys[3], keys[1], "duplicate key"),
        (last_entry, "[[peer]]\nid = 3", "`address` is missing"),
    ] {
        let start = good.rfind(old).unwrap();
        sandbox.write("cluster.toml", [&good[..start], new, &good[start + old.len()..]].concat());
        let place = format!("cluster.toml, line {}: ", good[..start].matches('\n').count() + 1);
        for (role, flags) in [("peer", "--id 1 --output out"), ("source", "--random 1")] {
            let words = format!("--config cluster.toml {flags}");
            let refused = finish(&mut sandbox.command(&format!("{BUCKETLINE}-{role}"), &words));
            assert_eq!(refused.exits(2).says(&place).says(cause).stderr.lines().count(), 1);
        }
        assert_eq!(sandbox.list("."), ["cluster.toml", "tmp"]);
    }
}
