package apitest

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/config"
)

// refuseSlips installs the chart's policy, and waits until it holds.
func (s *Server) refuseSlips(ctx context.Context) error {
	objects, err := Decode(config.Slips)
	if err != nil {
		return err
	}
	for _, object := range objects {
		if err := s.Create(ctx, object); err != nil {
			return err
		}
	}
	err = wait.PollUntilContextTimeout(ctx, 50*time.Millisecond, time.Minute, true, func(ctx context.Context) (bool, error) {
		probe := &api.QoSQuota{ObjectMeta: metav1.ObjectMeta{Namespace: Namespace, Name: "probe"}, Spec: api.QoSQuotaSpec{Bandwidth: new(resource.MustParse("20"))}}
		return apierrors.IsInvalid(s.Create(ctx, probe, client.DryRunAll)), nil
	})
	if err != nil {
		return fmt.Errorf("waiting for slips to be refused: %w", err)
	}
	return nil
}
