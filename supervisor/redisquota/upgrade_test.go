package redisquota_test

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice-actors/sluice/internal/long"
)

const (
	module  = "github.com/sluice-actors/sluice"
	release = "91309ed"
	// releaseZip holds that release's source, for clones without its history:
	//
	//	git archive --format=zip -9 91309ed -- actors internal messages supervisor \
	//		':!*_test.go' ':!actors/flow' ':!supervisor/testdata'
	releaseZip = "testdata/release-" + release + ".zip"
	// releaseDir is where the tests in testdata/upgrade import that source from.
	releaseDir = "testdata/upgrade/release"
)

// releaseFiles returns the contents of releaseZip by path.
func releaseFiles(t *testing.T) map[string][]byte {
	t.Helper()
	archive, err := zip.OpenReader(releaseZip)
	check(t, err)
	defer func() { check(t, archive.Close()) }()
	files := map[string][]byte{}
	for _, file := range archive.File {
		if !file.FileInfo().IsDir() {
			files[file.Name], err = fs.ReadFile(archive, file.Name)
			check(t, err)
		}
	}
	return files
}

func TestTheArchivedReleaseIsTheRealOne(t *testing.T) {
	if exec.Command("git", "cat-file", "-e", release+"^{commit}").Run() != nil {
		t.Skipf("%s is not compared with commit %s, which this checkout does not have", releaseZip, release)
	}
	for path, archived := range releaseFiles(t) {
		committed, err := exec.Command("git", "cat-file", "blob", release+":"+path).Output()
		if err != nil || !bytes.Equal(archived, committed) {
			t.Errorf("%s differs from the release (%v)", path, err)
		}
	}
}

// TestRollingUpgrade runs the tests in testdata/upgrade, which link the release
// and the present code into one binary. Only the release's import paths change.
func TestRollingUpgrade(t *testing.T) {
	long.Only(t)
	dir := t.TempDir()
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, source := range releaseFiles(t) {
		source = bytes.ReplaceAll(source, []byte(`"`+module+"/"), []byte(`"`+module+"/supervisor/redisquota/"+releaseDir+"/"))
		unpacked := filepath.Join(dir, strings.ReplaceAll(path, "/", "-"))
		check(t, os.WriteFile(unpacked, source, 0o600))
		overlay.Replace[filepath.Join(releaseDir, path)] = unpacked
	}
	encoded, err := json.Marshal(overlay)
	check(t, err)
	overlayFile := filepath.Join(dir, "overlay.json")
	check(t, os.WriteFile(overlayFile, encoded, 0o600))

	// go vet cannot enter the directories that exist only in the overlay.
	out, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlayFile, "-vet=off", "-count=1", "-v",
		"./testdata/upgrade", "-redis", newServer(t).addr).CombinedOutput()
	t.Logf("\n%s", out)
	check(t, err)
}
