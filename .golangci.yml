version: "2"
run:
  build-tags: [cluster, s3servers, selinux]
linters:
  default: standard
  enable: [depguard]
  settings:
    # A folder imports only those below it: cmd, cli, controllers, agent, batch, csi, dataplane, internal, api.
    depguard:
      rules:
        cli:
          files: ["${config-path}/cli/**"]
          deny:
            - &cmd {pkg: github.com/sluice-storage/sluice/cmd, desc: it is in a higher layer}
        controllers:
          # Two tests check that the command line and the reconcilers agree.
          files: ["${config-path}/controllers/**", "!**/controllers/offer_test.go", "!**/controllers/slips_test.go"]
          deny:
            - *cmd
            - &cli {pkg: github.com/sluice-storage/sluice/cli, desc: it is in a higher layer}
        agent:
          files: ["${config-path}/agent/**"]
          deny:
            - *cmd
            - *cli
            - &controllers {pkg: github.com/sluice-storage/sluice/controllers, desc: it is in a higher layer}
        batch:
          files: ["${config-path}/batch/**"]
          deny:
            - *cmd
            - *cli
            - *controllers
            - &agent {pkg: github.com/sluice-storage/sluice/agent, desc: it is in a higher layer}
        csi:
          files: ["${config-path}/csi/**"]
          deny:
            - *cmd
            - *cli
            - *controllers
            - *agent
            - &batch {pkg: github.com/sluice-storage/sluice/batch, desc: it is in a higher layer}
        dataplane:
          files: ["${config-path}/dataplane/**"]
          deny:
            - *cmd
            - *cli
            - *controllers
            - *agent
            - *batch
            - &csi {pkg: github.com/sluice-storage/sluice/csi, desc: it is in a higher layer}
        internal:
          files: ["${config-path}/internal/**"]
          deny:
            - *cmd
            - *cli
            - *controllers
            - *agent
            - *batch
            - *csi
            - &dataplane {pkg: github.com/sluice-storage/sluice/dataplane, desc: it is in a higher layer}
        api:
          files: ["${config-path}/api/**", "${config-path}/config/**"]
          deny:
            - *cmd
            - *cli
            - *controllers
            - *agent
            - *batch
            - *csi
            - *dataplane
            - {pkg: github.com/sluice-storage/sluice/internal, desc: it is in a higher layer}
        without-kubernetes:
          files: ["${config-path}/dataplane/**", "${config-path}/internal/policy/**"]
          deny:
            - {pkg: k8s.io, desc: &pure the data plane and the policies know nothing of Kubernetes}
            - {pkg: sigs.k8s.io, desc: *pure}
            - {pkg: github.com/sluice-storage/sluice/api, desc: *pure}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
