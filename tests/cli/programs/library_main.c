// A program that is all in a library.
int library_main(void);

int main(void) {
    return library_main();
}
