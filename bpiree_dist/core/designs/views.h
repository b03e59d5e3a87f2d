/* A typed memoryview of memory that no Python object owns, made without the GIL.

   Cython has no syntax for this. Its view is a plain struct, and it counts no references to one whose owner
   is None. Should that struct ever change, these lines fail to compile. */

#if !defined(__clang__) /* GCC cannot see that Cython never counts those references */
#pragma GCC diagnostic ignored "-Wstringop-overflow"
#endif

#define VIEW(address, ...)                                                                             \
    ((__Pyx_memviewslice){                                                                             \
        .memview = (void *)Py_None, .data = (char *)(address), .suboffsets = {-1, -1, -1}, __VA_ARGS__ \
    })
#define VIEW_1D(address, count) VIEW(address, .shape = {count}, .strides = {sizeof *(address)})
#define VIEW_2D(address, rows, columns, step) \
    VIEW(address, .shape = {rows, columns}, .strides = {(step) * sizeof *(address), sizeof *(address)})
#define VIEW_3D(address, layers, rows, columns) \
    VIEW(address, .shape = {layers, rows, columns}, .strides = {8 * (rows) * (columns), 8 * (columns), 8})

/* Unlike &view[0], these are no error for an empty view. */
#define FIRST_FLOAT(view) ((double *)(view).data)
#define FIRST_INDEX(view) ((int64_t *)(view).data)
