package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/sluice-storage/sluice/cli/remote"
)

// clusterFlags are kubectl's own, for finding a cluster.
type clusterFlags struct{ config clientcmd.ClientConfig }

func addClusterFlags(command *cobra.Command, namespaced bool) clusterFlags {
	rules, overrides, names := clientcmd.NewDefaultClientConfigLoadingRules(), &clientcmd.ConfigOverrides{}, clientcmd.RecommendedConfigOverrideFlags("")
	// The error says it in one line.
	rules.WarnIfAllMissing = false
	names.ClusterOverrideFlags.APIServer.ShortName = "s"
	names.AuthOverrideFlags.Username.LongName, names.AuthOverrideFlags.Password.LongName = "", ""
	if !namespaced {
		names.ContextOverrideFlags.Namespace.LongName = ""
	}
	command.Flags().StringVar(&rules.ExplicitPath, clientcmd.RecommendedConfigPathFlag, "", "Path to the kubeconfig file to use")
	clientcmd.BindOverrideFlags(overrides, command.Flags(), names)
	f := clusterFlags{clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)}
	f.completeFlags(command, namespaced)
	return f
}

// with connects, and rewords whatever error the cluster gives to use.
func (f clusterFlags) with(use func(cluster *remote.Cluster, namespace string) error) error {
	config, err := f.config.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		err = errors.New("no cluster is configured")
	}
	if err != nil {
		return fmt.Errorf("%w. Check KUBECONFIG, --kubeconfig and --context", err)
	}
	namespace, _, err := f.config.Namespace()
	if err != nil {
		return err
	}
	cluster, err := remote.Connect(config)
	if err != nil {
		return err
	}
	return cluster.Diagnose(use(cluster, namespace))
}
