#ifndef MCAS_GOPLUGIN_BRIDGE_H
#define MCAS_GOPLUGIN_BRIDGE_H

#include <stdlib.h>

#include <mcas_ado.h>

/* Go's objects cross as the numbers of their cgo.Handles. */
mcas_status_t goplugin_iterate(const mcas_ado_work_t *work, int64_t from_ns, int64_t to_ns,
                               uintptr_t iteration);

#endif
