/* POSIX's calls on files. Windows has no pread, so there every file fails to open; Python reads it instead. */
#include <stdint.h>

#if defined(_WIN32)
static int open_file(const char *path) { return -1; }
static int64_t file_size(int file) { return -1; }
static int64_t read_at(int file, void *out, int64_t size, int64_t start) { return -1; }
static void close_file(int file) {}
#else
#include <fcntl.h>
#include <unistd.h>

static int open_file(const char *path) { return open(path, O_RDONLY | O_CLOEXEC); }
static int64_t file_size(int file) { return lseek(file, 0, SEEK_END); }
static int64_t read_at(int file, void *out, int64_t size, int64_t start) {
    return pread(file, out, size, start);
}
static void close_file(int file) { close(file); }
#endif
