package csi

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/parameters"
	"github.com/sluice-storage/sluice/internal/admission"
)

// GetCapacity gives the largest volume of a class that would be admitted now. That is the
// same from every node. It is also given as the room in all, which is at least as much.
func (s *controllerService) GetCapacity(ctx context.Context, req *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	class, classErr := parameters.Parse(req.GetParameters())
	form, formErr := formOf(req.GetVolumeCapabilities())
	var backends api.StorageBackendList
	if err := s.cluster.List(ctx, &backends); err != nil {
		return nil, controllerError(err)
	}
	largest := largestVolumeSize
	switch {
	case formErr != nil:
		largest = 0
	case classErr != nil:
		// With no figure the scheduler would blame a lack of room, and no claim
		// would come as far as CreateVolume, which names the parameter that is wrong.
	default:
		fits, err := admission.Largest(class.Contract, form.readOnlyMany, backends.Items)
		if err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
		largest = min(largest, fits)
	}
	return &csi.GetCapacityResponse{AvailableCapacity: int64(largest), MaximumVolumeSize: wrapperspb.Int64(int64(largest))}, nil
}
