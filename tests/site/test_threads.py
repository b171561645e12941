"""Files may be read from several threads at once."""

import threading
import warnings

from cdgeo.site.readers.gdal import translate_gdal_errors


def test_concurrent_reads_restore_warning_filters():
    second_started, first_finished = threading.Event(), threading.Event()

    def read_second():
        with translate_gdal_errors("second"):
            second_started.set()
            first_finished.wait(10)

    original_filters = list(warnings.filters)
    second = threading.Thread(target=read_second)
    with translate_gdal_errors("first"):
        second.start()
        second_started.wait(0.2)  # times out, because the second read blocks on the lock
    first_finished.set()
    second.join()
    assert warnings.filters == original_filters
