package wire

import (
	"fmt"
	"strings"
)

// Features is a set of things that a shard can do and the first release could not. A shard announces its own in
// the Welcome. A client must look there before it uses one, because an older shard ignores a field that it does not
// know, and hangs up on an op that it does not know.
type Features uint64

// The features.
const (
	FeatureVerify      Features = 1 << iota // OpenPool.Verify
	FeatureMinReplicas                      // OpenPool.MinReplicas
	FeatureScrub                            // OpScrub
	FeatureReserve                          // GrowReserve and GrowRelease
	FeatureRecover                          // OpRecover
)

// featureNames is in the order of the bits.
var featureNames = []string{"verified reads", "min_replicas", "scrubbing", "reserving space", "cluster recovery"}

// String names the features for an error message.
func (f Features) String() string {
	var names []string
	for bit, name := range featureNames {
		if f&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	unknown := f >> len(featureNames) << len(featureNames)
	if unknown != 0 {
		names = append(names, fmt.Sprintf("features %#x", uint64(unknown)))
	}
	return strings.Join(names, " and ")
}
