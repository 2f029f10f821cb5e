//! The pod templates of nodes and gateways.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{GATEWAY, GRPC_PORT, HTTP_PORT, METRICS_PORT, NODE, POSTGRES_PORT, identity, labels};
use crate::crd::{Cluster, Storage};
use crate::{Config, certificates, quantity};

const STORE_PATH: &str = "/store";
const USER: u32 = 65532;
/// Above the node's own limit on a drain, so that it can close what is left.
const NODE_GRACE_SECONDS: u32 = 120;

/// The node's resources with the defaults filled in, its CPU in cores, and its memory in bytes.
fn node_resources(cluster: &Cluster) -> Result<(ResourceRequirements, f64, u64), String> {
    let mut resources = cluster.spec.resources.clone().unwrap_or_default();
    let (requests, limits) =
        (resources.requests.get_or_insert_default(), resources.limits.get_or_insert_default());
    let cpu = requests
        .entry("cpu".into())
        .or_insert_with(|| limits.get("cpu").cloned().unwrap_or(Quantity("1".into())));
    let cores = quantity::positive("resources.requests.cpu", cpu)?;
    let memory = limits
        .entry("memory".into())
        .or_insert_with(|| requests.get("memory").cloned().unwrap_or(Quantity("1Gi".into())));
    let bytes = quantity::positive("resources.limits.memory", memory)? as u64;
    Ok((resources, cores, bytes))
}

pub(crate) fn etcd_flag(config: &Config) -> String {
    format!("--etcd={}", config.etcd_endpoints.join(","))
}

fn credential_keys(storage: &Storage) -> &'static [&'static str] {
    match storage.url.as_deref().and_then(|url| url.split_once("://")) {
        Some(("gs", _)) => &["GOOGLE_SERVICE_ACCOUNT_KEY"],
        Some(("az", _)) => &["AZURE_STORAGE_ACCOUNT_KEY"],
        _ => &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    }
}

pub(super) fn node_pod(cluster: &Cluster, config: &Config) -> Result<Value, String> {
    let (storage, (resources, cores, memory_bytes)) = (&cluster.spec.storage, node_resources(cluster)?);
    let flags = [
        ("name", Some("$(POD_NAME)".to_owned())),
        ("advertise-ip", Some("$(POD_IP)".to_owned())),
        ("listen", Some(format!("0.0.0.0:{GRPC_PORT}"))),
        ("cluster", Some(identity(cluster))),
        ("store", storage.url.clone().or(Some(STORE_PATH.to_owned()))),
        ("store-endpoint", storage.endpoint.clone()),
        ("store-region", storage.region.clone()),
        ("cpu-cores", Some(cores.to_string())),
        ("memory-bytes", Some(memory_bytes.to_string())),
        ("retention", cluster.spec.retention.clone()),
        ("slow-statement", cluster.spec.slow_statement_time.clone()),
        ("max-cells", cluster.spec.max_cells_per_node.map(|most| most.to_string())),
    ];
    let flags = flags.into_iter().filter_map(|(flag, value)| Some(format!("--{flag}={}", value?)));

    let field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let mut env = vec![field("POD_NAME", "metadata.name"), field("POD_IP", "status.podIP")];
    if let Some(secret) = &storage.credentials_secret {
        let key = |key| json!({"name": key, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}});
        env.extend(credential_keys(storage).iter().map(key));
    }
    env.extend(
        storage.account.iter().map(|name| json!({"name": "AZURE_STORAGE_ACCOUNT_NAME", "value": name})),
    );
    let mut container = container(cluster, config, NODE, &[("grpc", GRPC_PORT)], flags);
    container["env"] = env.into();
    container["resources"] = json!(resources);
    let mut pod = pod(cluster, config, NODE, container);
    mount(&mut pod, json!({"name": "scratch", "emptyDir": {}}), "/tmp");
    if let Some(claim) = &storage.volume_claim {
        mount(&mut pod, json!({"name": "store", "persistentVolumeClaim": {"claimName": claim}}), STORE_PATH);
    }
    pod["spec"]["terminationGracePeriodSeconds"] = NODE_GRACE_SECONDS.into();
    if let Some(name) = &cluster.spec.service_account_name {
        pod["spec"]["serviceAccountName"] = json!(name);
    }
    if storage.account.is_some() && storage.credentials_secret.is_none() {
        // Azure's webhook gives a token only to pods that ask for one.
        pod["metadata"]["labels"]["azure.workload.identity/use"] = json!("true");
    }
    Ok(pod)
}

pub(super) fn gateway_pod(cluster: &Cluster, config: &Config) -> Value {
    let tls = &cluster.spec.tls;
    let mut flags =
        vec![format!("--listen=0.0.0.0:{POSTGRES_PORT}"), format!("--http-listen=0.0.0.0:{HTTP_PORT}")];
    flags.extend(tls.allow_plaintext.then(|| "--allow-plaintext".into()));
    let mut container =
        container(cluster, config, GATEWAY, &[("postgres", POSTGRES_PORT), ("libsql", HTTP_PORT)], flags);
    container["resources"] = cluster
        .spec
        .gateway_resources
        .as_ref()
        .map_or(json!({"requests": {"cpu": "100m", "memory": "64Mi"}}), |own| json!(own));
    // New connections keep coming until every kube-proxy has heard that the pod is going.
    container["lifecycle"] = json!({"preStop": {"sleep": {"seconds": 3}}});
    let mut pod = pod(cluster, config, GATEWAY, container);
    let issued = format!("{}-{}", cluster.name_any(), certificates::GATEWAY);
    mount_certificate(&mut pod, "tls", tls.secret_name.as_ref().unwrap_or(&issued));
    pod
}

fn push(list: &mut Value, item: Value) {
    *list = list.as_array().into_iter().flatten().cloned().chain([item]).collect();
}

fn mount(pod: &mut Value, volume: Value, path: &str) {
    push(
        &mut pod["spec"]["containers"][0]["volumeMounts"],
        json!({"name": volume["name"], "mountPath": path}),
    );
    push(&mut pod["spec"]["volumes"], volume);
}

/// Passes it as `--<name>-dir`.
fn mount_certificate(pod: &mut Value, name: &str, secret: &str) {
    let path = format!("/certificates/{name}");
    mount(pod, json!({"name": name, "secret": {"secretName": secret, "defaultMode": 0o440}}), &path);
    push(&mut pod["spec"]["containers"][0]["args"], format!("--{name}-dir={path}").into());
}

fn container(
    cluster: &Cluster,
    config: &Config,
    component: &str,
    ports: &[(&str, u16)],
    flags: impl IntoIterator<Item = String>,
) -> Value {
    let common = [
        component.to_owned(),
        etcd_flag(config),
        format!("--log-format={}", config.log_format),
        format!("--catalog={}", cluster.uid().unwrap_or_default()),
        format!("--metrics-listen=0.0.0.0:{METRICS_PORT}"),
    ];
    let ports: Vec<Value> = ports
        .iter()
        .chain(&[("metrics", METRICS_PORT)])
        .map(|(name, port)| json!({"name": name, "containerPort": port, "protocol": "TCP"}))
        .collect();
    let probe = |path, period| json!({"httpGet": {"path": path, "port": "metrics"}, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": 6});
    json!({
        "name": component,
        "image": config.image,
        "imagePullPolicy": config.image_pull_policy,
        "args": common.into_iter().chain(flags).collect::<Vec<_>>(),
        "ports": ports,
        "readinessProbe": probe("/readyz", 2),
        "livenessProbe": probe("/healthz", 10),
        "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
    })
}

fn spread(cluster: &Cluster, component: &str) -> Vec<Value> {
    let mut rules: Vec<Value> =
        cluster.spec.pods.topology_spread_constraints.iter().map(|rule| json!(rule)).collect();
    if rules.is_empty() {
        rules.push(json!({"topologyKey": "kubernetes.io/hostname", "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway"}));
    }
    for rule in rules.iter_mut().filter(|rule| rule["labelSelector"].is_null()) {
        rule["labelSelector"] = json!({"matchLabels": labels(cluster, component)});
    }
    rules
}

fn pod(cluster: &Cluster, config: &Config, component: &str, container: Value) -> Value {
    let pods = &cluster.spec.pods;
    let all_labels: BTreeMap<_, _> =
        pods.labels.clone().into_iter().chain(labels(cluster, component)).collect();
    let scraping = [
        ("prometheus.io/scrape".to_owned(), "true".to_owned()),
        ("prometheus.io/port".to_owned(), METRICS_PORT.to_string()),
    ];
    let annotations: BTreeMap<_, _> = scraping.into_iter().chain(pods.annotations.clone()).collect();
    let mut pod = json!({
        "metadata": {"labels": all_labels, "annotations": annotations},
        "spec": {
            "containers": [container],
            "nodeSelector": pods.node_selector,
            "tolerations": pods.tolerations,
            "imagePullSecrets": pods.image_pull_secrets.iter().map(|name| json!({"name": name})).collect::<Vec<_>>(),
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "topologySpreadConstraints": spread(cluster, component),
        },
    });
    for name in [certificates::INTERNAL]
        .into_iter()
        .chain(config.etcd_tls_secret.as_ref().map(|_| certificates::ETCD))
    {
        mount_certificate(&mut pod, name, &format!("{}-{name}", cluster.name_any()));
    }
    pod
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node_template(spec: Value) -> Value {
        let cluster = serde_json::from_value(json!({"metadata": {"name": "main"}, "spec": spec})).unwrap();
        let config = Config {
            identity: String::new(),
            etcd_endpoints: Vec::new(),
            etcd_tls_secret: None,
            etcd_hosts: Vec::new(),
            image: String::new(),
            image_pull_policy: String::new(),
            log_format: String::new(),
            prometheus_url: None,
            metrics_listen: ([127, 0, 0, 1], 0).into(),
        };
        node_pod(&cluster, &config).unwrap()
    }

    #[test]
    fn each_provider_gets_its_own_keys_from_the_secret() {
        for (storage, expected) in [
            (json!({"url": "s3://b"}), "AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY"),
            (json!({"url": "gs://b"}), "GOOGLE_SERVICE_ACCOUNT_KEY"),
            (
                json!({"url": "az://b", "account": "a"}),
                "AZURE_STORAGE_ACCOUNT_KEY AZURE_STORAGE_ACCOUNT_NAME",
            ),
        ] {
            let mut spec = json!({"storage": storage});
            spec["storage"]["credentialsSecret"] = json!("keys");
            let pod = node_template(spec);
            let env = pod["spec"]["containers"][0]["env"].as_array().unwrap();
            assert!(
                env[2..].iter().map(|variable| variable["name"].as_str().unwrap()).eq(expected.split(' '))
            );
            assert_eq!(env[2]["valueFrom"]["secretKeyRef"]["name"], "keys");
        }
    }

    #[test]
    fn without_a_secret_a_node_asks_for_workload_identity() {
        let pod = node_template(
            json!({"serviceAccountName": "cells", "storage": {"url": "az://b", "account": "a"}}),
        );
        assert_eq!(pod["spec"]["serviceAccountName"], "cells");
        assert_eq!(pod["metadata"]["labels"]["azure.workload.identity/use"], "true");
    }
}
