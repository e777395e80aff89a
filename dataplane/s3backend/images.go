package s3backend

import (
	"context"
	"errors"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// headless is the version of what is left of a replica once its head has gone.
const headless = "headless"

// Images lists all replicas, whether or not the cluster knows of them. It takes a listing for each thousand.
func Images(ctx context.Context, b objectstore.Config) (places []folder.Place, err error) {
	client := objectstore.NewClient(b)
	for token := ""; ; {
		children, next, err := client.Children(ctx, "replicas/", token, 1000)
		if err != nil {
			return nil, err
		}
		for _, child := range children {
			if child.Folder && folder.CheckName(child.Name) == nil {
				places = append(places, folder.Place{Volume: child.Name})
			}
		}
		if token = next; token == "" {
			return places, nil
		}
	}
}

func versionOf(ctx context.Context, in objectstore.Store, volume string) (string, error) {
	if err := folder.CheckName(volume); err != nil {
		return "", err
	}
	head, err := in.Get(ctx, Folder(volume)+"head", objectstore.Range{})
	if !errors.Is(err, objectstore.ErrNotFound) {
		return images.Digest(head.Data), err
	}
	page, err := in.List(ctx, Folder(volume), "")
	if err == nil && len(page.Keys) == 0 {
		err = images.ErrNotFound
	}
	return headless, err
}

// Examine looks at a replica, and disturbs no engine.
func Examine(ctx context.Context, b objectstore.Config, volume string) (image images.Image, err error) {
	client := objectstore.NewClient(b)
	if image.Version, err = versionOf(ctx, client, volume); err != nil {
		return image, err
	}
	if stored, err := client.Get(ctx, Folder(volume)+images.DescriptionName, objectstore.Range{}); err == nil {
		image.Description, _ = images.DecodeDescription(stored.Data) // It then has none.
	} else if !errors.Is(err, objectstore.ErrNotFound) {
		return image, err
	}
	r, err := s3store.OpenReadOnly(client, Folder(volume))
	if errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrUnusable) {
		image.Fault = err.Error()
		return image, nil
	} else if err != nil {
		return image, err
	}
	err = image.ReadAs(volume, r)
	return image, err
}

// Erase removes one version of a replica, if allowed agrees.
func Erase(ctx context.Context, b objectstore.Config, volume, version string, allowed func() error) error {
	if err := allowed(); err != nil {
		return err
	}
	if now, err := versionOf(ctx, objectstore.NewClient(b), volume); err != nil {
		return err
	} else if now != version {
		return images.ErrChanged
	}
	return Remove(ctx, b, volume)
}
