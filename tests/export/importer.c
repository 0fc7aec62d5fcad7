/* A least importer for Windows. It takes a library and its GUID, and prints the pipe's pressure and validity. */
#include <stdio.h>
#include <windows.h>

typedef void *Instantiate(const char *, int, const char *, const char *, const void *, int, int);
typedef int Access(void *, const unsigned int *, size_t, void *);

int main(int count, char **words)
{
    const unsigned int references[] = {0, 1, 2};
    double reals[] = {0.25, 0.75, 0};
    int valid = 0;
    HMODULE library = LoadLibraryA(words[1]);
    void *instance = ((Instantiate *)GetProcAddress(library, "fmi2Instantiate"))("pipe", 1, words[2], "", NULL, 0, 0);
    ((Access *)GetProcAddress(library, "fmi2SetReal"))(instance, references, 2, reals);
    ((Access *)GetProcAddress(library, "fmi2GetReal"))(instance, references, 3, reals);
    ((Access *)GetProcAddress(library, "fmi2GetBoolean"))(instance, references, 1, &valid);
    printf("%.9g %d\n", reals[2], valid);
    return 0;
}
