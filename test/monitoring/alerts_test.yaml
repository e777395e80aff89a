# For promtool test rules: alerts that take too long to fire on the cluster.
rule_files: [alerts.yaml]
evaluation_interval: 5m
tests:
  - interval: 5m
    input_series:
      - {series: 'sluice_agent_shares_certificate{namespace="sluice-system", pod="left", node="a"}', values: 1+0x14}
      - {series: 'sluice_agent_shares_certificate{namespace="sluice-system", pod="upgraded", node="b"}', values: 1 1 stale}
      - {series: 'sluice_agent_shares_certificate{namespace="sluice-system", pod="new", node="b"}', values: 0+0x14}
    alert_rule_test:
      - {alertname: SluiceSharedCertificateInUse, eval_time: 30m}
      - alertname: SluiceSharedCertificateInUse
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: sluice-system, pod: left, node: a}
            exp_annotations:
              summary: An agent's pod of release 0.1 keeps the shared certificate, and every bucket's keys, open to all nodes.
              description: >-
                Finish the upgrade of node a. If that is down, make sure that it is switched off, and run
                kubectl -n sluice-system delete pod --force left
