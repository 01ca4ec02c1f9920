/* Writes the SAS catalogue of trial.sas7bdat's formats: cc write.c -lreadstat && ./a.out > trial.sas7bcat */
#include <readstat.h>
#include <stdio.h>

static ssize_t put(const void *bytes, size_t count, void *file) { return fwrite(bytes, 1, count, file); }

int main(void) {
    const char *arms[] = {"placebo", "low", "high"};
    readstat_writer_t *writer = readstat_writer_init();
    readstat_set_data_writer(writer, put);
    readstat_label_set_t *labels = readstat_add_label_set(writer, READSTAT_TYPE_DOUBLE, "ARMS");
    for (int at = 0; at < 3; at++)
        readstat_label_double_value(labels, at + 1, arms[at]);
    return readstat_begin_writing_sas7bcat(writer, stdout) || readstat_end_writing(writer);
}
