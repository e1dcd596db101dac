//! The text of the manifests. Templates have `%WORD%` for a value, and no value can hold `%WORD%`.

use bucketline_node::cluster::{Cluster, OPERATOR, Role};

use super::{Args, PORT, pod_name};
use crate::init::Keys;

const STATUS_PORT: u16 = 9400;

/// What every pod has. Service links would set `BUCKETLINE_*` variables of their own.
const POD: &str = "      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}";

const CONTAINER: &str = "          image: \"%IMAGE%\"
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}";

const PEER_DATA: &str = "  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: \"%STORAGE%\"}";

const SOURCE_DATA: &str = "        - name: data
          persistentVolumeClaim: {claimName: \"%CLAIM%\", readOnly: true}";

const SECRET: &str = "apiVersion: v1
kind: Secret
metadata:
  name: \"%NAME%-%WHAT%\"
  labels: {%LABELS%}
stringData:
";

/// Everything but the Secrets.
pub(super) fn public(args: &Args, cluster: &Cluster) -> String {
    let indent = |line: &str| format!("    {line}").trim_end().to_owned();
    let text: Vec<_> = cluster.to_toml().lines().map(indent).collect();
    // A budget of none would keep every node from being drained.
    let unavailable = cluster.settings().max_faults().max(1).to_string();
    let values = [("CLUSTER", &*text.join("\n")), ("UNAVAILABLE", &unavailable)];
    let mut documents = vec![fill(args, include_str!("shared.yaml"), &values)];
    for (role, flag, data) in
        [(Role::Peer, "data-dir", PEER_DATA), (Role::Source, "dir", SOURCE_DATA)]
    {
        let replicas = cluster.members(role).len();
        let values = [
            ("ROLE", &*role.to_string()),
            ("REPLICAS", &replicas.to_string()),
            ("DATA_FLAG", flag),
            ("DATA", data),
        ];
        documents.extend((replicas > 0).then(|| fill(args, include_str!("set.yaml"), &values)));
    }
    documents.join("---\n")
}

/// One Secret for each role's keys, so that a pod can be given no other role's, and one for a URL.
pub(super) fn secrets(args: &Args, cluster: &Cluster, keys: &Keys) -> String {
    let key = |owner: &str| keys.secret(owner).expect("all keys are made here").to_secret_text();
    let of = |role| {
        let members = cluster.members(role).iter();
        members.map(|member| (pod_name(args, role, member.id()), key(&member.name()))).collect()
    };
    let url = args.source.iter().map(|url| ("BUCKETLINE_SOURCE".into(), url.trim().into()));
    let secrets: [(_, Vec<(String, String)>); 4] = [
        ("peer-keys", of(Role::Peer)),
        ("source-keys", of(Role::Source)),
        ("operator-key", vec![(OPERATOR.into(), key(OPERATOR))]),
        ("peer-settings", url.collect()),
    ];
    let mut documents = Vec::new();
    for (what, entries) in secrets.into_iter().filter(|(_, entries)| !entries.is_empty()) {
        let mut text = fill(args, SECRET, &[("WHAT", what)]);
        for (name, value) in entries {
            // A JSON string is a YAML string.
            text += &format!("  {name}: {}\n", serde_json::Value::from(value));
        }
        documents.push(text);
    }
    documents.join("---\n")
}

/// A Job that runs `bucketline get`.
pub(super) fn get_job(args: &Args) -> String {
    fill(args, include_str!("get.yaml"), &[])
}

/// In order, so that one value may stand in an earlier one.
fn fill(args: &Args, template: &str, own: &[(&str, &str)]) -> String {
    let common = [
        ("POD", POD),
        ("CONTAINER", CONTAINER),
        ("LABELS", "app.kubernetes.io/name: bucketline, app.kubernetes.io/instance: \"%NAME%\""),
        ("NAME", &args.name),
        ("IMAGE", &args.image),
        ("CLAIM", args.source_claim.as_deref().unwrap_or_default()),
        ("STORAGE", &quantity(args.storage)),
        ("PORT", &PORT.to_string()),
        ("STATUS_PORT", &STATUS_PORT.to_string()),
    ];
    let put =
        |text: String, (word, value): &(&str, &str)| text.replace(&format!("%{word}%"), value);
    own.iter().chain(&common).fold(template.into(), put)
}

/// Rounded up to whole mebibytes, in Kubernetes's spelling.
fn quantity(bytes: u64) -> String {
    match bytes.div_ceil(1 << 20).max(1) {
        mebibytes if mebibytes % 1024 == 0 => format!("{}Gi", mebibytes / 1024),
        mebibytes => format!("{mebibytes}Mi"),
    }
}
