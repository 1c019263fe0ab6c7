// go:build cgo

#include <stddef.h>

#include "_cgo_export.h"

static mcas_status_t launch(const mcas_ado_launch_t *facts, void **state) {
    uintptr_t plugin = 0;
    mcas_status_t status = gopluginLaunch((mcas_ado_launch_t *)facts, &plugin);
    *state = (void *)plugin;
    return status;
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    return gopluginDoWork((uintptr_t)state, (mcas_ado_work_t *)work);
}

static void cluster_event(void *state, const char *sender, const char *kind, const char *message) {
    gopluginClusterEvent((uintptr_t)state, (char *)sender, (char *)kind, (char *)message);
}

static void pool_deleted(void *state) { gopluginPoolDeleted((uintptr_t)state); }

static void shut_down(void *state) { gopluginShutdown((uintptr_t)state); }

const mcas_ado_plugin_t *mcas_ado_plugin(void) {
    static const mcas_ado_plugin_t plugin = {
        .struct_size = sizeof plugin,
        .abi_version = MCAS_ADO_ABI_VERSION,
        .launch = launch,
        .do_work = do_work,
        .cluster_event = cluster_event,
        .pool_deleted = pool_deleted,
        .shutdown = shut_down,
    };
    /* A call into Go waits until every init function has run. */
    return gopluginIsRegistered() ? &plugin : NULL;
}

static int32_t visit(void *context, const mcas_ado_reference_t *reference) {
    return !gopluginVisit((uintptr_t)context, (mcas_ado_reference_t *)reference);
}

mcas_status_t goplugin_iterate(const mcas_ado_work_t *work, int64_t from_ns, int64_t to_ns,
                               uintptr_t iteration) {
    return mcas_ado_iterate(work, from_ns, to_ns, visit, (void *)iteration);
}
