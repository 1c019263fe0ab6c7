// go:build cgo

#include <dlfcn.h>
#include <string.h>

#include "_cgo_export.h"

static mcas_status_t iterate(mcas_ado_call_t call, int64_t from_ns, int64_t to_ns,
                             mcas_ado_visitor_t visitor, void *context) {
    return nativeIterate(call, from_ns, to_ns, visitor, (uintptr_t)context);
}

const mcas_ado_host_t native_host = {
    .struct_size = sizeof native_host,
    .abi_version = MCAS_ADO_ABI_VERSION,
    .fail = nativeFail,
    .last_error = nativeLastError,
    .respond = nativeRespond,
    .commit = nativeCommit,
    .get_pool_info = nativeGetPoolInfo,
    .create_key = nativeCreateKey,
    .open_key = nativeOpenKey,
    .erase_key = nativeEraseKey,
    .unlock_key = nativeUnlockKey,
    .allocate_memory = nativeAllocateMemory,
    .open_memory = nativeOpenMemory,
    .free_memory = nativeFreeMemory,
    .memory_id = nativeMemoryID,
    .length = nativeLength,
    .read = nativeRead,
    .edit = nativeEdit,
    .resize = nativeResize,
    .stat_tensor = nativeStatTensor,
    .iterate = iterate,
    .get_references = nativeGetReferences,
    .find_key = nativeFindKey,
    .heap_open = nativeHeapOpen,
    .heap_root = nativeHeapRoot,
    .heap_allocate_root = nativeHeapAllocateRoot,
    .heap_allocate = nativeHeapAllocate,
    .heap_free = nativeHeapFree,
    .heap_read = nativeHeapRead,
    .heap_edit = nativeHeapEdit,
    .heap_commit = nativeHeapCommit,
    .heap_rollback = nativeHeapRollback,
    .heap_ensure_root = nativeHeapEnsureRoot,
};

void *native_open(const char *path, char **problem) {
    /* RTLD_NOW reports a missing symbol here, and not in the middle of a call. */
    void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (!library) {
        *problem = strdup(dlerror());
        return NULL;
    }
    return dlsym(library, "mcas_ado_plugin");
}

const mcas_ado_plugin_t *native_describe(void *entry) {
    return ((const mcas_ado_plugin_t *(*)(void))entry)();
}

mcas_status_t native_launch(const mcas_ado_plugin_t *plugin, const mcas_ado_launch_t *launch,
                            uintptr_t *state) {
    void *made = NULL;
    mcas_status_t status = plugin->launch ? plugin->launch(launch, &made) : MCAS_OK;
    *state = (uintptr_t)made;
    return status;
}

mcas_status_t native_do_work(const mcas_ado_plugin_t *plugin, uintptr_t state,
                             const mcas_ado_work_t *work) {
    return plugin->do_work((void *)state, work);
}

void native_cluster_event(const mcas_ado_plugin_t *plugin, uintptr_t state, const char *sender,
                          const char *kind, const char *message) {
    if (plugin->cluster_event) {
        plugin->cluster_event((void *)state, sender, kind, message);
    }
}

void native_notify(void (*upcall)(void *), uintptr_t state) {
    if (upcall) {
        upcall((void *)state);
    }
}

int32_t native_visit(mcas_ado_visitor_t visitor, uintptr_t context,
                     const mcas_ado_reference_t *reference) {
    return visitor((void *)context, reference);
}
