/* An owner may create an extension whose control file says `trusted`. For those that are listed in
 * DORMOUSE_EXTENSIONS, as `/a.control/b.control/`, the server reads that line after the file's own. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "guard.h"

static const char TRUSTED[] = "\ntrusted = true\n";

static const char *listed;

static bool is_listed(const char *path) {
    const char *name = strrchr(path, '/');
    const char *found = name && listed ? strstr(listed, name) : NULL;
    return found && found[strlen(name)] == '/';
}

static FILE *with_trust(FILE *file) {
    struct stat status;
    FILE *copy = fstat(fileno(file), &status) == 0 ? fmemopen(NULL, status.st_size + sizeof TRUSTED, "w+") : NULL;
    if (!copy) {
        return file;
    }
    for (int byte = getc(file); byte != EOF; byte = getc(file)) {
        putc(byte, copy);
    }
    fclose(file);
    fputs(TRUSTED, copy);
    rewind(copy);
    return copy;
}

FILE *extensions_add_trust(const char *path, FILE *file) {
    return is_listed(path) ? with_trust(file) : file;
}

void extensions_install(void) {
    /* A copy, since the server writes its process's title over the environment. */
    const char *names = getenv("DORMOUSE_EXTENSIONS");
    listed = names ? strdup(names) : NULL;
}
