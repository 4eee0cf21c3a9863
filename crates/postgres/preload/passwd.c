/* A library of its own, for `initdb`. That asks for its user's name, and a Pod's `runAsUser` may have none. */

#include <pwd.h>
#include <unistd.h>

struct passwd *getpwuid(uid_t user) {
    static struct passwd entry = {
        .pw_name = "dormouse", .pw_passwd = "", .pw_gecos = "", .pw_dir = "/", .pw_shell = "/bin/sh"};
    entry.pw_uid = user;
    entry.pw_gid = getegid();
    return &entry;
}
