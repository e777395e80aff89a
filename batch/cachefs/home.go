package cachefs

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"encoding/json"
	"errors"
	"path"

	"golang.org/x/sync/semaphore"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	// homeRequests is how many requests one node has open at home for one cache.
	homeRequests = 8
	pageSize     = 1000
)

// home is the way to a cache's folder in the bucket.
type home struct {
	client *objectstore.Client
	folder string
	// A turn lasts until what was fetched is on disk. So a slow disk fills no memory.
	turns *semaphore.Weighted
}

func newHome(config objectstore.Config, folder string) *home {
	return &home{client: objectstore.NewDistantClient(config), folder: folder, turns: semaphore.NewWeighted(homeRequests)}
}

func (h *home) fetch(ctx context.Context, i item) ([]byte, error) {
	key := path.Join(h.folder, i.path)
	if i.isListing() {
		return h.list(ctx, key, i.path == rootPath)
	}
	data, err := h.client.GetVersion(ctx, key, i.ETag, i.Size, i.span())
	// A server may check the ETag and then open a file that has just been replaced.
	// Unless the data proves itself, the version must still be there afterwards.
	if err == nil && !hasDigest(data, i.ETag) {
		err = h.client.Confirm(ctx, key, i.ETag)
	}
	if errors.Is(err, objectstore.ErrNotFound) {
		err = objectstore.ErrCondition
	}
	return data, err
}

func hasDigest(data []byte, etag string) bool {
	sum := md5.Sum(data)
	return hex.EncodeToString(sum[:]) == etag
}

func (h *home) list(ctx context.Context, folder string, top bool) ([]byte, error) {
	prefix := folder + "/"
	if folder == rootPath {
		prefix = ""
	}
	var l listing
	for token, seen := "", 0; ; {
		children, next, err := h.client.Children(ctx, prefix, token, pageSize)
		if err != nil {
			return nil, err
		}
		if seen += len(children); seen > maxChildren {
			return json.Marshal(listing{TooLarge: true})
		}
		for _, child := range children {
			l.add(child)
		}
		if token = next; token == "" {
			l.Missing = top && seen == 0
			return json.Marshal(l)
		}
	}
}
