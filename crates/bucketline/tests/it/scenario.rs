//! `bucketline run --scenario` and `--html`, and the files in `config`.

use std::path::Path;

use serde_json::json;

use crate::support::{BUCKETLINE, Finished, Sandbox, finish};

fn play(sandbox: &Sandbox, text: &str, flags: &str) -> Finished {
    sandbox.write("s.toml", format!("version = 1\n{text}"));
    sandbox.bucketline(&format!("run --scenario s.toml {flags}"))
}

#[test]
fn a_peer_that_is_down_learns_nothing_until_it_is_back() {
    // It is taken down at the launch, and the source is slow enough that it has nothing by then.
    for (down, up) in [("kill", "restart"), ("pause", "resume"), ("cut", "heal")] {
        let text = format!(
            "peers = 3\nfaults = 1\nsize = '64KiB'\nsource-fault = 'slow=100ms'\npatience = 0\n\
             [[event]]\n{down} = 3\n[[event]]\nat = '100%'\n{up} = 3\n\
             [expect]\nfinish = '1-3'\nmin-query = '40%'"
        );
        let result = play(&Sandbox::new(), &text, "--json").exits(0).json();
        let seconds = |index: usize| result["nodes"][index]["seconds"].as_f64().unwrap();
        assert!(seconds(2) > seconds(0).min(seconds(1)), "{down}: {result}");
        assert_eq!(result["nodes"][2]["faulty"], false);
    }
}

#[test]
fn a_peer_that_stays_down_is_faulty_and_is_not_waited_for() {
    let text = "peers = 4\nfaults = 3\nsize = '64KiB'\nsource-fault = 'slow=100ms'\npatience = 0\n\
                [[event]]\ncut = 4\n[[event]]\npause = 3\n[[event]]\nkill = 2";
    let result = play(&Sandbox::new(), text, "--json").exits(0).json();
    let fates = [0, 1, 2, 3].map(|index| result["nodes"][index]["fate"].clone());
    assert_eq!(fates, ["exact", "killed", "paused", "cut_off"]);
    assert_eq!(result["nodes"][3]["query_bits"], 0);
}

#[test]
fn peers_outlast_a_restart_of_the_source() {
    let text = "peers = 2\nsize = '512KiB'\nrate = '512KiB'\n\
                [[event]]\nat = '10%'\nrestart = 'source'\n[expect]\nmin-query = '50%'";
    let result = play(&Sandbox::new(), text, "--json").exits(0).json();
    assert_eq!(result["scenario"]["passed"], true);
}

#[test]
fn each_false_expectation_is_named() {
    let text = "peers = 2\nsize = '1KiB'\n[[event]]\nat = '1h'\nrestart = 1\n\
                [expect]\noutcome = 'failed'\nerror = 'disk'\nunfinished = 2\nconvicted = 1\n\
                max-query = '10%'\nmin-query = '2KiB'\ngave-up = true\nfinish = 1";
    let run = play(&Sandbox::new(), text, "--json").exits(1);
    let result = run.says("`convicted`: expected peer 1, found nobody").json();
    let checks = result["scenario"]["checks"].as_array().unwrap();
    let met: Vec<_> = checks.iter().filter(|check| check["met"] == true).collect();
    assert_eq!((checks.len(), met.len(), &met[0]["key"]), (9, 1, &json!("finish")));
}

#[test]
fn a_failure_may_be_what_is_expected() {
    let text = "peers = 2\nsource-fault = 'silent'\ntimeout = '200ms'\n\
                [expect]\noutcome = 'failed'\nerror = 'timed out'";
    assert_eq!(play(&Sandbox::new(), text, "--json").exits(0).json()["ok"], false);
    let run = play(&Sandbox::new(), &format!("{text}\nfinish = 1"), "");
    run.exits(1).says("`finish`: expected peer 1, found nobody");
}

#[test]
fn a_mistyped_scenario_is_refused_with_its_line() {
    let run = play(&Sandbox::new(), "peers = 2\n[[event]]\npuase = 1", "");
    run.exits(2).says("s.toml, line 4: unknown key `puase`; did you mean `pause`?");
}

#[test]
fn the_page_is_whole_and_names_in_it_stay_text() {
    let sandbox = Sandbox::new();
    sandbox.noise("<u>\"&.bin", 64 << 10);
    sandbox.write(
        "<s>.toml",
        "version = 1\ndescription = '<script>alert(1)</script>'\npeers = 4\nliars = 1\n\
         patience = '1m'\ninput = '<u>\"&.bin'\n[[peer]]\nid = 4\nfault = 'garbage'\n\
         [expect]\nerror = '<em>'",
    );
    sandbox.bucketline("run --scenario <s>.toml --html page.html").exits(1);
    let page = sandbox.read("page.html");
    for markup in ["<script", "<u>", "<s>", "<em>", "src=", "href=", "url("] {
        assert!(!page.contains(markup), "{markup}");
    }
    for text in ["&#60;u&#62;&#34;&#38;.bin", "peer 4 lied about bit", "phase 0", "1 to 2: "] {
        assert!(page.contains(text), "{text}");
    }
}

#[test]
fn the_example_cluster_sets_only_flags_that_exist() {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../config/cluster.example.toml");
    for (role, flags) in [("peer", "--id 1 --output out"), ("source", "--random 1")] {
        // It gets as far as the secret key, which the example does not come with.
        let sandbox = Sandbox::new();
        let mut member = sandbox.command(&format!("{BUCKETLINE}-{role}"), flags);
        finish(member.arg("--config").arg(&example)).exits(2).says(".key");
    }
}
