/* FMI 2.0 around xrom_evaluate, for model exchange and for co-simulation. The model has no states and no time.

   The value references of the reals count the parameters from 0, and then the outputs. That of `valid` is 0. */

#include <stdlib.h>
#include <string.h>

#include "model.c"

#define XROM_GUID "$guid"
#define XROM_REALS (XROM_PARAMETERS + XROM_OUTPUTS)

static const double xrom_starts[XROM_PARAMETERS] = $starts;

/* The standard's types, unless its own header has been included before. */
#ifndef fmi2Functions_h
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus, fmi2PendingStatus, fmi2LastSuccessfulTime, fmi2Terminated } fmi2StatusKind;
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
typedef struct {
    int newDiscreteStatesNeeded;
    int terminateSimulation;
    int nominalsOfContinuousStatesChanged;
    int valuesOfContinuousStatesChanged;
    int nextEventTimeDefined;
    double nextEventTime;
} fmi2EventInfo;
#endif

/* An importer that links the source statically gives every function a prefix. */
#define XROM_JOIN(a, b) a##b
#define XROM_PREFIXED(prefix, name) XROM_JOIN(prefix, name)
#if defined(FMI2_FUNCTION_PREFIX)
#define FMI(name) XROM_PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined(_WIN32)
#define FMI(name) __declspec(dllexport) fmi2##name
#else
#define FMI(name) fmi2##name
#endif

#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

typedef struct {
    double reals[XROM_REALS];
    int is_current; /* whether the outputs are those of the present inputs */
    int is_valid;
    int was_valid;  /* at the last event */
} Instance;

static Instance *current(void *component)
{
    Instance *instance = component;
    if (!instance->is_current) {
        instance->is_valid = xrom_evaluate(instance->reals, instance->reals + XROM_PARAMETERS) == 0;
        instance->is_current = 1;
    }
    return instance;
}

static Instance *at_the_start(Instance *instance)
{
    memcpy(instance->reals, xrom_starts, sizeof xrom_starts);
    instance->is_current = 0;
    instance->was_valid = current(instance)->is_valid;
    return instance;
}

static fmi2Status none_of(size_t count) { return count ? fmi2Error : fmi2OK; }

const char *FMI(GetTypesPlatform)(void) { return "default"; }
const char *FMI(GetVersion)(void) { return "2.0"; }

fmi2Status FMI(Reset)(void *component)
{
    at_the_start(component);
    return fmi2OK;
}

void *FMI(Instantiate)(const char *name, fmi2Type type, const char *guid, const char *resources,
                       const fmi2CallbackFunctions *callbacks, int visible, int logging)
{
    if (!guid || strcmp(guid, XROM_GUID) != 0) return NULL;
    Instance *instance = malloc(sizeof *instance);
    return instance ? at_the_start(instance) : NULL;
}

void FMI(FreeInstance)(void *component) { free(component); }

fmi2Status FMI(GetReal)(void *component, const unsigned int references[], size_t count, double values[])
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= XROM_REALS) return fmi2Error;
        values[i] = current(component)->reals[references[i]];
    }
    return fmi2OK;
}

fmi2Status FMI(SetReal)(void *component, const unsigned int references[], size_t count, const double values[])
{
    Instance *instance = component;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= XROM_PARAMETERS) return fmi2Error;
        instance->is_current &= instance->reals[references[i]] == values[i];
        instance->reals[references[i]] = values[i];
    }
    return fmi2OK;
}

fmi2Status FMI(GetBoolean)(void *component, const unsigned int references[], size_t count, int values[])
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] != 0) return fmi2Error;
        values[i] = current(component)->is_valid;
    }
    return fmi2OK;
}

/* In model exchange, a change of `valid` is an event. */
fmi2Status FMI(CompletedIntegratorStep)(void *component, int no_going_back, int *enter_event_mode, int *terminate)
{
    *enter_event_mode = current(component)->is_valid != current(component)->was_valid;
    *terminate = 0;
    return fmi2OK;
}

fmi2Status FMI(NewDiscreteStates)(void *component, fmi2EventInfo *event)
{
    Instance *instance = current(component);
    instance->was_valid = instance->is_valid;
    memset(event, 0, sizeof *event);
    return fmi2OK;
}

/* A state is a copy of the instance. */
fmi2Status FMI(GetFMUstate)(void *component, void **state)
{
    if (!*state) *state = malloc(sizeof(Instance));
    if (!*state) return fmi2Error;
    memcpy(*state, component, sizeof(Instance));
    return fmi2OK;
}

fmi2Status FMI(SetFMUstate)(void *component, void *state)
{
    memcpy(component, state, sizeof(Instance));
    return fmi2OK;
}

fmi2Status FMI(FreeFMUstate)(void *component, void **state)
{
    free(*state);
    *state = NULL;
    return fmi2OK;
}

/* These have nothing to do. */
fmi2Status FMI(SetDebugLogging)(void *c, int on, size_t count, const char *const categories[]) { return fmi2OK; }
fmi2Status FMI(SetupExperiment)(void *c, int has_tol, double tol, double start, int stops, double stop) { return fmi2OK; }
fmi2Status FMI(EnterInitializationMode)(void *c) { return fmi2OK; }
fmi2Status FMI(ExitInitializationMode)(void *c) { return fmi2OK; }
fmi2Status FMI(EnterEventMode)(void *c) { return fmi2OK; }
fmi2Status FMI(EnterContinuousTimeMode)(void *c) { return fmi2OK; }
fmi2Status FMI(SetTime)(void *c, double time) { return fmi2OK; }
fmi2Status FMI(DoStep)(void *c, double time, double step, int no_going_back) { return fmi2OK; }
fmi2Status FMI(Terminate)(void *c) { return fmi2OK; }

/* The model has no variables of these kinds. */
fmi2Status FMI(GetInteger)(void *c, const unsigned int r[], size_t n, int v[]) { return none_of(n); }
fmi2Status FMI(SetInteger)(void *c, const unsigned int r[], size_t n, const int v[]) { return none_of(n); }
fmi2Status FMI(SetBoolean)(void *c, const unsigned int r[], size_t n, const int v[]) { return none_of(n); }
fmi2Status FMI(GetString)(void *c, const unsigned int r[], size_t n, const char *v[]) { return none_of(n); }
fmi2Status FMI(SetString)(void *c, const unsigned int r[], size_t n, const char *const v[]) { return none_of(n); }
fmi2Status FMI(GetContinuousStates)(void *c, double v[], size_t n) { return none_of(n); }
fmi2Status FMI(SetContinuousStates)(void *c, const double v[], size_t n) { return none_of(n); }
fmi2Status FMI(GetNominalsOfContinuousStates)(void *c, double v[], size_t n) { return none_of(n); }
fmi2Status FMI(GetDerivatives)(void *c, double v[], size_t n) { return none_of(n); }
fmi2Status FMI(GetEventIndicators)(void *c, double v[], size_t n) { return none_of(n); }

/* The description does not offer these. */
fmi2Status FMI(SerializedFMUstateSize)(void *c, void *state, size_t *size) { return fmi2Error; }
fmi2Status FMI(SerializeFMUstate)(void *c, void *state, char bytes[], size_t size) { return fmi2Error; }
fmi2Status FMI(DeSerializeFMUstate)(void *c, const char bytes[], size_t size, void **state) { return fmi2Error; }
fmi2Status FMI(GetDirectionalDerivative)(void *c, const unsigned int unknowns[], size_t n, const unsigned int knowns[],
                                         size_t m, const double seeds[], double results[]) { return fmi2Error; }
fmi2Status FMI(SetRealInputDerivatives)(void *c, const unsigned int r[], size_t n, const int orders[],
                                        const double v[]) { return fmi2Error; }
fmi2Status FMI(GetRealOutputDerivatives)(void *c, const unsigned int r[], size_t n, const int orders[],
                                         double v[]) { return fmi2Error; }
fmi2Status FMI(CancelStep)(void *c) { return fmi2Error; }
fmi2Status FMI(GetStatus)(void *c, const fmi2StatusKind kind, fmi2Status *v) { return fmi2Discard; }
fmi2Status FMI(GetRealStatus)(void *c, const fmi2StatusKind kind, double *v) { return fmi2Discard; }
fmi2Status FMI(GetIntegerStatus)(void *c, const fmi2StatusKind kind, int *v) { return fmi2Discard; }
fmi2Status FMI(GetBooleanStatus)(void *c, const fmi2StatusKind kind, int *v) { return fmi2Discard; }
fmi2Status FMI(GetStringStatus)(void *c, const fmi2StatusKind kind, const char **v) { return fmi2Discard; }
