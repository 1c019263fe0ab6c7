package gputest

import (
	"os"
	"path/filepath"
	"testing"
)

// CUDAInclude returns the folder of NVIDIA's cuda.h: the one in MCAS_TEST_CUDA_INCLUDE, or else that in
// the virtual environment of the repository at root. Without either, it skips the test.
func CUDAInclude(t testing.TB, root string) string {
	if folder := os.Getenv("MCAS_TEST_CUDA_INCLUDE"); folder != "" {
		return folder
	}
	found, _ := filepath.Glob(filepath.Join(root, "build/venv/lib/python*/site-packages/nvidia/cuda_runtime/include"))
	if len(found) == 0 {
		t.Skip("cuda.h is missing: `make test` installs it, or name its folder in MCAS_TEST_CUDA_INCLUDE")
	}
	return found[0]
}
