/* Describes a cluster as tuples. mcas.Client gives their fields names. */
#include "native.h"

static PyObject *text_list(const char *const *texts, uint64_t count) {
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; list != NULL && i < count; i++) {
        list_set(&list, i, text_from(texts[i]));
    }
    return list;
}

static PyObject *node_list(const mcas_cluster_info_t *info) {
    PyObject *list = PyList_New((Py_ssize_t)info->node_count);
    for (uint64_t i = 0; list != NULL && i < info->node_count; i++) {
        const mcas_node_info_t *node = info->nodes[i];
        list_set(&list, i,
                 Py_BuildValue("NNNN", text_from(node->name), text_from(node->address),
                               text_from(node->state), text_list(node->shards, node->shard_count)));
    }
    return list;
}

static PyObject *partition_list(const mcas_cluster_info_t *info) {
    PyObject *list = PyList_New((Py_ssize_t)info->partition_count);
    for (uint64_t i = 0; list != NULL && i < info->partition_count; i++) {
        const mcas_partition_info_t *one = info->partitions[i];
        list_set(&list, i,
                 Py_BuildValue("NKKNNN", bytes_from(one->pool.data, one->pool.length),
                               (unsigned long long)one->index, (unsigned long long)one->epoch,
                               text_from(one->primary), text_list(one->backups, one->backup_count),
                               text_list(one->joining, one->joining_count)));
    }
    return list;
}

PyObject *client_cluster_info(Client *self, UNUSED PyObject *none) {
    mcas_client_t client;
    if (!client_handle(self, &client)) {
        return NULL;
    }
    mcas_cluster_info_t *info;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_cluster_info(client, &info));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *fields =
        Py_BuildValue("NNN", text_from(info->group), node_list(info), partition_list(info));
    mcas_free_memory(info);
    return fields;
}
