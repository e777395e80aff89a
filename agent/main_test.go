package agent_test

import (
	"testing"

	"github.com/sluice-storage/sluice/internal/apitest"
)

const namespace = apitest.Namespace

var cluster *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &cluster) }
