package ibmsim_test

import (
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// A test says what exists, serves the simulator on loopback, and points its
// clients there. A create that names anything else is refused.
func ExampleSim_SetAccount() {
	sim, err := ibmsim.New(ibmsim.Config{NoAuth: true})
	if err != nil {
		log.Fatal(err)
	}
	if err := sim.SetAccount(ibmsim.Account{Images: []ibmsim.Resource{{ID: "ubuntu"}}}); err != nil {
		log.Fatal(err)
	}
	server := httptest.NewServer(sim)
	defer server.Close()

	for _, image := range []string{"ubuntu", "debian"} {
		prototype := fmt.Sprintf(`{"zone":{"name":"us-south-1"},"image":{"id":%q}}`, image)
		resp, err := server.Client().Post(server.URL+"/v1/instances?generation=2&version=2026-08-18", "application/json", strings.NewReader(prototype))
		if err != nil {
			fmt.Println(err)
			return
		}
		var body struct{ Errors []struct{ Message string } }
		err = json.NewDecoder(resp.Body).Decode(&body)
		_ = resp.Body.Close()
		fmt.Println(http.StatusText(resp.StatusCode), body.Errors, err)
	}
	// Output:
	// Created [] <nil>
	// Bad Request [{The prototype cannot be used: the account has no image "debian"}] <nil>
}
