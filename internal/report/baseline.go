package report

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// Baseline holds the severity of each finding of an earlier report, by id.
type Baseline map[string]Severity

// ReadBaseline reads a report that WriteJSON wrote.
func ReadBaseline(r io.Reader) (Baseline, error) {
	var stored struct {
		Schema   *int `json:"schema"`
		Findings []struct {
			ID       string    `json:"id"`
			Severity *Severity `json:"severity"`
		} `json:"findings"`
	}
	decoder := json.NewDecoder(r)
	err := decoder.Decode(&stored)
	switch {
	case stored.Schema != nil && *stored.Schema != Schema:
		return nil, fmt.Errorf("the report has schema %d, and this version reads schema %d", *stored.Schema, Schema)
	case errors.Is(err, io.EOF):
		return nil, errors.New("the file is empty")
	case err != nil:
		return nil, fmt.Errorf("not a JSON report: %w", err)
	case stored.Schema == nil || stored.Findings == nil:
		return nil, errors.New(`not a JSON report: it lacks "schema" or "findings"`)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("more text follows the report")
	}
	baseline := make(Baseline, len(stored.Findings))
	for i, f := range stored.Findings {
		if f.ID == "" || f.Severity == nil {
			return nil, fmt.Errorf(`finding %d lacks "id" or "severity"`, i+1)
		}
		baseline[f.ID] = *f.Severity
	}
	return baseline, nil
}

// Mark sets Baseline in the findings that b holds. One that got more severe is new.
func (b Baseline) Mark(a *Audit) {
	for i := range a.Findings {
		a.Findings[i].Baseline = b.holds(&a.Findings[i])
	}
}

func (b Baseline) holds(f *Finding) bool {
	severity, known := b[f.ID]
	return known && f.Severity <= severity
}
