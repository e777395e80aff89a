package main

import (
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
)

var (
	volumeList    = api.GroupVersion.WithKind("QoSVolumeList")
	nodeList      = corev1.SchemeGroupVersion.WithKind("NodeList")
	namespaceList = corev1.SchemeGroupVersion.WithKind("NamespaceList")
)

func completeFlag(command *cobra.Command, flag string, complete cobra.CompletionFunc) {
	cobra.CheckErr(command.RegisterFlagCompletionFunc(flag, complete))
}

func (f clusterFlags) completeFlags(command *cobra.Command, namespaced bool) {
	if namespaced {
		completeFlag(command, "namespace", f.names(namespaceList))
	}
	completeFlag(command, "context", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		config, _ := f.config.RawConfig()
		return slices.Sorted(maps.Keys(config.Contexts)), cobra.ShellCompDirectiveNoFileComp
	})
}

// names offers the names of a kind's objects, and nothing if the cluster does not answer.
func (f clusterFlags) names(kind schema.GroupVersionKind) cobra.CompletionFunc {
	return func(command *cobra.Command, given []string, prefix string) (names []string, _ cobra.ShellCompDirective) {
		var list metav1.PartialObjectMetadataList
		list.SetGroupVersionKind(kind)
		_ = f.with(func(cluster *remote.Cluster, namespace string) error {
			return cluster.List(command.Context(), &list, client.InNamespace(namespace))
		})
		for _, item := range list.Items {
			if strings.HasPrefix(item.Name, prefix) && !slices.Contains(given, item.Name) {
				names = append(names, item.Name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
